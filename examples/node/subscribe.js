// Print feedback. Run `npm install` here once, then: node subscribe.js [ENDPOINT] [COUNT]
import { decode } from "@msgpack/msgpack";
import { Subscriber } from "zeromq";

const endpoint = process.argv[2] ?? "tcp://127.0.0.1:5566";
let count = Number(process.argv[3] ?? Infinity);

const socket = new Subscriber({ linger: 0 });
socket.connect(endpoint);
socket.subscribe("main/feedback/");
for await (const [, header] of socket) {
  const { sample, state, value, reward } = decode(header);
  console.log(`${sample} ${state} ${value} ${reward}`);
  if (--count <= 0) break;
}
socket.close();
