// The WebSocket to the viewer. It asks for news only after drawing, and reconnects by itself.

const RETRY_MS = 1000;
const SLOW_MS = 60;
const PATIENCE_MS = 10000; // the viewer answers within a second even with no news

export function connect(page, { opened, received, closed }) {
  const query = new URLSearchParams(location.search);
  query.set("page", page);
  const socket = new WebSocket(`ws://${location.host}/stream?${query}`);
  let watchdog;
  const ask = () => {
    if (socket.readyState !== WebSocket.OPEN) return;
    socket.send("next");
    watchdog = setTimeout(drop, PATIENCE_MS);
  };
  const drop = () => {
    clearTimeout(watchdog);
    socket.onclose = socket.onmessage = null;
    socket.close();
    closed();
    setTimeout(() => connect(page, { opened, received, closed }), RETRY_MS);
  };
  socket.binaryType = "arraybuffer";
  socket.onopen = () => {
    opened();
    ask();
  };
  socket.onmessage = ({ data }) => {
    clearTimeout(watchdog);
    const start = performance.now();
    received(unpack(data));
    // The second frame comes when the drawing is done. A slow machine then rests for as long again.
    requestAnimationFrame(() => requestAnimationFrame(() => {
      const spent = performance.now() - start;
      setTimeout(ask, spent > SLOW_MS ? Math.min(spent, RETRY_MS) : 0);
    }));
  };
  socket.onclose = drop;
}

// Each packet is two lengths, a JSON header and float32 values, which become its `data`.
function unpack(buffer) {
  const view = new DataView(buffer);
  const packets = [];
  for (let at = 0; at < buffer.byteLength; ) {
    const start = at + 8 + view.getUint32(at, true);
    const end = start + view.getUint32(at + 4, true);
    const header = JSON.parse(new TextDecoder().decode(buffer.slice(at + 8, start)));
    packets.push({ ...header, data: new Float32Array(buffer.slice(start, end)) });
    at = end;
  }
  return packets;
}
