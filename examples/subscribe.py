"""Print feedback with pyzmq and msgpack alone: python subscribe.py [ENDPOINT] [COUNT]"""

import itertools
import sys

import msgpack
import zmq

endpoint = sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5566"
count = int(sys.argv[2]) if len(sys.argv) > 2 else None

with zmq.Context() as context, context.socket(zmq.SUB) as socket:
    socket.connect(endpoint)
    socket.subscribe("main/feedback/")
    for _ in itertools.islice(itertools.count(), count):
        topic, header, array = socket.recv_multipart()  # feedback has an empty array
        message = msgpack.unpackb(header)
        print(*(message[key] for key in ("sample", "state", "value", "reward")), flush=True)
