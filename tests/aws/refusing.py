"""Ray's provider of local raylets, which refuses as EC2 does, with the exception of Ray's provider for AWS."""

import os
import threading
from pathlib import Path

from ray.autoscaler._private.fake_multi_node.node_provider import FakeMultiNodeProvider
from ray.autoscaler.node_launch_exception import NodeLaunchException

CAPACITY = {"dry": 0, "scarce": 1, "well": 9}


class RefusingProvider(FakeMultiNodeProvider):
    launching = threading.Lock()

    def create_node_with_resources_and_labels(self, node_config, tags, count, resources, labels):
        with self.launching:
            pool = tags["ray-user-node-type"]
            pools = [self.node_tags(node)["ray-user-node-type"] for node in self.non_terminated_nodes({})]
            if len(pools) > int(Path(os.environ["QUOTA_FILE"]).read_text()):
                raise NodeLaunchException("MaxSpotInstanceCountExceeded", "Max spot instance count exceeded", None)
            if not (room := CAPACITY[pool] - pools.count(pool)):
                raise NodeLaunchException("InsufficientInstanceCapacity", "There is no Spot capacity available.", None)
            # With MinCount 1, EC2 fills what it can, and says nothing of the rest.
            return super().create_node_with_resources_and_labels(node_config, tags, min(count, room), resources, labels)
