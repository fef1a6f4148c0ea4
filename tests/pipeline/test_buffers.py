from rtinv.pipeline.buffers import Buffers


def test_a_buffer_returns_only_when_its_last_view_is_gone():
    buffers = Buffers()
    first = buffers.take(4, 5)
    address, row = first.ctypes.data, first[1]
    del first
    assert buffers.take(4, 5).ctypes.data != address
    del row
    assert buffers.take(2, 5).ctypes.data == address
