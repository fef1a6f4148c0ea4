// The participant's page: a disc to grow beyond a ring.

import { connect } from "./connection.js";
import { Sound } from "./sound.js";
import { $, minutes, write } from "./text.js";

const STALE_MS = 1500;
const PROMPTS = {
  waiting: "Please wait",
  baseline: "Sit still and relax",
  training: "Grow the circle beyond the ring",
  rest: "Take a rest",
  inhibited: "Relax, and keep still",
  alarm: "Relax, and keep still",
  gap: "One moment",
  paused: "Paused",
  done: "Finished. Thank you",
};

let stale, sound;

function show({ state = "waiting", level, reward = false, remaining, score }) {
  document.body.dataset.state = state;
  document.body.classList.toggle("reward", reward);
  write("prompt", PROMPTS[state] ?? PROMPTS.waiting);
  $("disc").style.transform = `scale(${0.2 + 0.8 * (level ?? 0)})`; // the ring is at a level of 0.5
  write("score", String(Math.floor(score ?? 0)));
  $("clock").hidden = remaining == null;
  write("remaining", minutes(remaining ?? 0));
  sound?.follow(state === "training", level ?? 0, reward);
}

$("fullscreen").onclick = () => document.documentElement.requestFullscreen();
$("sound").onclick = () => {
  sound?.close();
  sound = sound ? null : new Sound();
  $("sound").ariaPressed = Boolean(sound);
};

connect("participant", {
  opened() {},
  received(packets) {
    const feedback = packets.findLast(({ kind }) => kind === "feedback");
    if (!feedback) return;
    show(feedback);
    clearTimeout(stale);
    if (feedback.state !== "done") stale = setTimeout(show, STALE_MS, {}); // a reward must never freeze
  },
  closed() {},
});
