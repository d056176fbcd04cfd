"""A rough price of an hour."""

from __future__ import annotations

from datetime import datetime, timezone
from statistics import mean

from usec_ray.aws.account import Account, Json, Say, optional
from usec_ray.aws.template import Config, instance_type, is_spot

# List prices in us-west-2, in dollars an hour. AWS's pricing service needs a right that few users have.
_ON_DEMAND = {"m6i.large": 0.096, "r6i.xlarge": 0.252, "r6a.xlarge": 0.2268, "r5.xlarge": 0.252, "r5a.xlarge": 0.226}
_ON_DEMAND |= {"t2.large": 0.0928, "t2.xlarge": 0.1856, "t2.2xlarge": 0.3712}
_ADDRESS, _DISK_PER_GB = 0.005, 0.08 / 730


def _spot_prices(account: Account, config: Config) -> dict[str, float]:
    types = [instance_type(kind) for kind in config.workers if is_spot(kind)]
    query = {"InstanceTypes": types, "ProductDescriptions": ["Linux/UNIX"], "StartTime": datetime.now(timezone.utc)}
    history = account.call("ec2", "describe_spot_price_history", **query)["SpotPriceHistory"] if types else []
    zones = config.data["provider"]["availability_zone"].split(",")
    return {entry["InstanceType"]: float(entry["SpotPrice"]) for entry in history if entry["AvailabilityZone"] in zones}


def tell_costs(account: Account, config: Config, workers: int, say: Say) -> None:
    spot: dict[str, float] = {}
    with optional("read spot prices, which are then taken at their on-demand limit", say):
        spot = _spot_prices(account, config)
    unknown = set()

    def hourly(kind: Json) -> float:
        name = instance_type(kind)
        price = spot[name] if is_spot(kind) and name in spot else _ON_DEMAND.get(name)
        unknown.update([name] * (price is None))
        disk_gb = sum(
            disk.get("Ebs", {}).get("VolumeSize", 0) for disk in kind["node_config"].get("BlockDeviceMappings", [])
        )
        return float((price or 0.0) + _ADDRESS + _DISK_PER_GB * disk_gb)

    fixed = config.fixed_workers
    idle = sum(map(hourly, [config.head, *fixed]))
    busy = idle + (workers - len(fixed)) * mean(map(hourly, config.workers))
    without = "".join(f", and without the price of {name}" for name in sorted(unknown))
    say(
        f"estimated cost: ${idle:.2f} an hour idle, and ${busy:.2f} an hour busy with {workers} workers, "
        f"without traffic{without}"
    )
