"""Interruption notices, from a mock of the metadata service on loopback."""

import pytest
from helpers import wait_for
from mock_metadata import NOTICE, REBALANCE, MockMetadata

from usec_ray.aws import notices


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
