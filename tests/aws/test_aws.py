"""Everything here runs against mocks on loopback."""

import json
import os
import shutil
import socket
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest
import ray
import yaml
from helpers import ROOT, normal, wait_for
from mock_metadata import NOTICE, REBALANCE, MockMetadata
from numpy.testing import assert_allclose

from usec_ray import ElasticMatrix, InputError
from usec_ray.aws import notices
from usec_ray.aws.config import Request, fit_config

CONFIGS = ["cluster.yaml", "cluster-paper.yaml"]


def load(name):
    return yaml.safe_load((ROOT / name).read_text())


@pytest.fixture
def metadata():
    with MockMetadata() as service:
        yield service
        service.shutdown()


def test_notices_tokens_and_timeouts(metadata, monkeypatch):
    monkeypatch.setenv("http_proxy", "http://127.0.0.1:9")
    service = notices.MetadataService(metadata.url, timeout_s=0.5)
    assert service.poll() is None and metadata.statuses == [200, 404, 404]
    metadata.items.update(REBALANCE)
    metadata.tokens.clear()
    assert service.poll().certain is False and 401 in metadata.statuses
    metadata.items.update(NOTICE)
    metadata.delay_s = 1.0
    assert service.poll() is None
    metadata.delay_s = 0.0
    assert service.poll() == (True, "spot interruption, terminate at 2030-01-01T00:02:00Z")


def test_the_watcher_is_off_until_configured_and_reports_each_change_once(metadata, monkeypatch):
    reports = []
    assert notices.watch_if_configured(reports.append) is None
    monkeypatch.setenv(notices.ADDRESS_VARIABLE, metadata.url)
    monkeypatch.setenv(notices.INTERVAL_VARIABLE, "0.01")
    metadata.items.update(REBALANCE)
    thread = notices.watch_if_configured(reports.append)
    wait_for(lambda: len(metadata.statuses) > 8)
    metadata.items.update(NOTICE)
    thread.join(30)
    assert [report.certain for report in reports] == [False, True]


def test_the_configs_share_their_commands_and_are_closed_to_the_outside():
    spot, paper = map(load, CONFIGS)
    commands = {key: value for key, value in spot.items() if key.endswith("commands") or key == "file_mounts"}
    assert commands == {key: paper[key] for key in commands}
    assert "--dashboard-host=127.0.0.1" in spot["head_start_ray_commands"][0]
    assert spot["auth_mode"] == paper["auth_mode"] == "token"


@pytest.fixture
def account(s3, monkeypatch):
    """A mock account that holds one image under Canonical's parameter."""
    import boto3
    from moto.ssm.models import Parameter, ssm_backends

    monkeypatch.setattr("usec_ray.aws.access._PROPAGATION_S", 0)
    ec2 = boto3.client("ec2", "us-west-2")
    image = ec2.describe_images(Owners=["amazon"])["Images"][0]["ImageId"]
    # The API refuses to write under /aws, so put it where the server keeps its parameters.
    name = load("cluster.yaml")["available_node_types"]["head"]["node_config"]["ImageId"].removeprefix("resolve:ssm:")
    backend = ssm_backends["123456789012"]["us-west-2"]
    backend.put_parameter("/stand-in", "", image, "String", None, None, True, None, "text", None, None)
    stored: list[Parameter] = backend._parameters["/stand-in"]  # noqa: SLF001
    backend._parameters[name] = stored  # noqa: SLF001
    return ec2


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [True, False])
@pytest.mark.parametrize("name", CONFIGS)
def test_rays_provider_launches_the_config(account, name, fitted, monkeypatch):
    import boto3
    from ray.autoscaler._private.aws.node_provider import AWSNodeProvider
    from ray.autoscaler._private.util import prepare_config, validate_config

    monkeypatch.chdir(ROOT)
    request = Request(bucket="bucket", region="us-west-2", ssh_cidr="203.0.113.7/32", create_roles=True)
    text = fit_config(ROOT / name, request, print)
    config = AWSNodeProvider.fillout_available_node_types_resources(
        prepare_config(yaml.safe_load(text) if fitted else load(name))
    )
    validate_config(config)
    assert config["available_node_types"]["head"]["resources"]["usec_max_workers"] == config["max_workers"]
    config = AWSNodeProvider.bootstrap_config(config)
    provider, launches = AWSNodeProvider(config["provider"], config["cluster_name"]), []
    provider.ec2_fail_fast.meta.client.meta.events.register(
        "provide-client-params.ec2.RunInstances", lambda params, **_: launches.append(dict(params))
    )
    for kind in config["available_node_types"].values():
        assert provider.create_node(kind["node_config"], {"ray-node-type": "test"}, 1)
    head, *workers = launches
    assert "InstanceMarketOptions" not in head and head["IamInstanceProfile"] == {"Name": "usec-ray-head"}
    assert all(worker["IamInstanceProfile"] == {"Name": "usec-ray-worker"} for worker in workers)
    if name == "cluster.yaml":
        assert {worker["InstanceMarketOptions"]["MarketType"] for worker in workers} == {"spot"}
        assert len({worker["InstanceType"] for worker in workers}) >= 3
        assert not fitted or len({worker["SubnetId"] for worker in workers}) >= 3
    else:
        assert [launch["InstanceType"] for launch in launches] == ["t2.2xlarge", "t2.large", "t2.xlarge"]
    for launch in launches:
        assert launch["MetadataOptions"]["HttpTokens"] == "required"
        assert launch["BlockDeviceMappings"][0]["Ebs"]["Encrypted"]
        assert launch["ImageId"].startswith("ami-" if fitted else "resolve:ssm:")
        (group,) = account.describe_security_groups(GroupIds=launch["SecurityGroupIds"])["SecurityGroups"]
        outside = [(rule.get("FromPort"), ip["CidrIp"]) for rule in group["IpPermissions"] for ip in rule["IpRanges"]]
        assert outside == [(22, "203.0.113.7/32")]
    policy = boto3.client("iam").get_role_policy(RoleName="usec-ray-worker", PolicyName="bucket-bucket")
    assert [s["Action"] for s in policy["PolicyDocument"]["Statement"]] == ["s3:ListBucket", ["s3:GetObject"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"bucket": "absent"}, "bucket absent"),
        ({"bucket": "other"}, "--create-roles"),
        ({"bucket": "bucket", "matrix_bytes": 1e11}, "300 GB.*at least 18 workers"),
        ({"bucket": "bucket", "region": "eu-west-1"}, "looking up the image"),
    ],
)
def test_the_check_before_launch(account, s3, request_, message):
    s3.create_bucket(Bucket="other")
    with pytest.raises(InputError, match=message):
        fit_config(ROOT / "cluster.yaml", Request(**{"region": "us-west-2", **request_}), print)


@pytest.fixture
def autoscaled_head(tmp_path):
    """Ray's real autoscaler, with Ray's own test provider, which starts local raylets."""
    from ray.autoscaler._private.fake_multi_node.node_provider import FAKE_HEAD_NODE_ID

    ray.shutdown()
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    resources = {"CPU": 1, "usec_worker": 1, "object_store_memory": 2 * 10**8}
    config = {
        **{key: [] for key in load("cluster.yaml") if key.endswith("commands")},
        "cluster_name": "test",
        "file_mounts": {},
        "cluster_synced_files": [],
        "auth": {},
        "max_workers": 3,
        "idle_timeout_minutes": 0.03,
        "upscaling_speed": 100,
        "provider": {
            "type": "external",  # the wheel lacks the defaults file of the type "fake_multinode"
            "module": "ray.autoscaler._private.fake_multi_node.node_provider.FakeMultiNodeProvider",
            "gcs_address": f"127.0.0.1:{port}",
            "head_node_id": FAKE_HEAD_NODE_ID,
            "launch_multiple": True,
            **dict.fromkeys(["use_node_id_as_ip", "disable_node_updaters", "disable_launch_config_check"], True),
        },
        "head_node_type": "ray.head.default",
        "available_node_types": {
            "ray.head.default": {"resources": {"CPU": 0, "usec_max_workers": 3}, "node_config": {}, "max_workers": 0},
            "worker": {"resources": resources, "node_config": {}, "min_workers": 0, "max_workers": 3},
        },
    }
    (tmp_path / "config.json").write_text(json.dumps(config))
    identity = dict.fromkeys(["RAY_CLOUD_INSTANCE_ID", "RAY_OVERRIDE_NODE_ID_FOR_TESTING"], FAKE_HEAD_NODE_ID)
    environment = {**os.environ, **identity, "RAY_FAKE_CLUSTER": "1", "AUTOSCALER_UPDATE_INTERVAL_S": "1"}
    environment["RAY_enable_autoscaler_v2"] = "1"  # as under `ray up`
    tool = [sys.executable, "-m", "ray.scripts.scripts"]
    subprocess.run([*tool, "get-auth-token", "--generate"], check=True, capture_output=True)
    options = f"--head --block --port={port} --num-cpus=0 --include-dashboard=false --autoscaling-config=config.json"
    command = [*tool, "start", *options.split(), '--resources={"usec_max_workers": 3}']
    with psutil.Popen(command, env=environment, cwd=tmp_path, start_new_session=True) as head:
        try:
            wait_for(lambda: any(child.name() == "raylet" for child in head.children()), 120)
            ray.init(address=f"127.0.0.1:{port}", log_to_driver=False, logging_level="ERROR")
            yield head, f"127.0.0.1:{port}"
        finally:
            ray.shutdown()
            for process in [head, *head.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    process.kill()


@pytest.mark.slow
@pytest.mark.own_ray
def test_the_autoscaler_scales_up_replaces_and_scales_down(autoscaled_head):
    def worker_nodes():
        return sum(node["Alive"] for node in ray.nodes()) - 1

    x, (_, address) = normal(500, 100), autoscaled_head
    assert worker_nodes() == 0
    with ElasticMatrix(x, workers=2) as matrix:
        victim = wait_for(lambda: matrix.workers()[1:])[0]
        raylet = psutil.Process(victim.pid).parent()
        assert raylet.name() == "raylet"
        for process in [raylet, *raylet.children(recursive=True)]:
            process.kill()
        assert_allclose(matrix @ x[0], x @ x[0])
        wait_for(lambda: len({w.node_id for w in matrix.workers() if w.blocks} - {victim.node_id}) == 2, 120)
        assert_allclose(matrix @ x[0], x @ x[0])
    wait_for(lambda: not worker_nodes(), 120)

    # More workers than there can be, and a caller that never gets to withdraw its request.
    script = (
        f"import usec_ray; a = usec_ray.ElasticMatrix([[2]], workers=5, address={address!r}); print(a @ [3]); input()"
    )
    with subprocess.Popen([sys.executable, "-uc", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as caller:
        try:
            assert caller.stdout.readline() == b"[6.]\n" and worker_nodes()
        finally:
            caller.kill()
    wait_for(lambda: not worker_nodes(), 120)
    wait_for(lambda: not ray.util.list_named_actors(all_namespaces=True))


@pytest.mark.slow
@pytest.mark.skipif(os.geteuid() != 0 or not shutil.which("nsenter"), reason="needs root, for network namespaces")
def test_the_rehearsal():
    pytest.importorskip("moto")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("RAY_", "AWS_"))}
    command = [ROOT / "scripts/isolated", sys.executable, ROOT / "tests/aws/rehearsal.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "The answer matches NumPy" in done.stdout, done.stdout + done.stderr
