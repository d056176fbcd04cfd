from usec_ray.cli import main

main()
