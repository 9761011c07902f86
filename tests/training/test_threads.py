import numpy as np
import pytest
import torch

from torchlong.threads import side_by_side


def test_work_side_by_side_keeps_its_order_and_stops_at_an_error(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 8)
    assert [*side_by_side(np.square, range(50))] == [x * x for x in range(50)]
    assert not [*side_by_side(np.square, [])]
    with pytest.raises(ZeroDivisionError):
        [*side_by_side(lambda x: 1 / (x - 7), range(50))]
