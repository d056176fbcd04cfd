import click

aws_config = click.Command("aws-config")
