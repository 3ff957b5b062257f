"""The thread that sends artifacts to the Prefect server."""

import threading

import pytest

from ivsurv.flows import outage


def test_requests_are_made_in_order_before_the_flow_ends():
    made = []

    def body():
        for number in range(3):
            outage.send(lambda number=number: made.append(number))

    outage.flow_body(body)
    assert made == [0, 1, 2]


def test_no_request_is_begun_after_the_flow_has_given_up_on_the_server(monkeypatch):
    monkeypatch.setattr(outage, "GRACE_SECONDS", 0.05)
    begun, answered = threading.Event(), threading.Event()
    senders, late = [], []

    def hanging_request():
        senders.append(threading.current_thread())
        begun.set()
        answered.wait(60)

    def body():
        outage.send(hanging_request)
        outage.send(lambda: late.append("request"))
        assert begun.wait(60)

    with pytest.warns(UserWarning, match="Tracking was lost"):
        outage.flow_body(body)
    answered.set()
    (sender,) = senders
    sender.join(60)
    assert not sender.is_alive()
    assert late == []
