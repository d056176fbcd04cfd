from usec_ray.runtime.printing import RaysOutput


def test_of_rays_own_words_only_those_about_memory_and_disk_pass(caplog, capsys):
    show = RaysOutput()
    show(
        {"pid": "raylet", "lines": ["A worker died. Perhaps it was killed by the OOM killer due to high memory usage."]}
    )
    for _ in range(100):
        show({"pid": "raylet", "lines": ["/tmp/ray is over 95% full, available space: 1 GB."]})
    show({"pid": 7, "actor_name": "Worker", "lines": [":actor_name:Worker", "Fatal Python error"]})
    assert caplog.messages == ["Ray says: /tmp/ray is over 95% full, available space: 1 GB."] * 3
    assert capsys.readouterr().err == "(Worker, pid 7) Fatal Python error\n"
