// A tone that follows the level, and a chime for each reward. Both know only what the disc shows.

const LOWEST = 220, OCTAVES = 2; // Hz at a level of 0, and up to 1
const GLIDE = 0.015; // s
const CHIME_PAUSE = 0.4; // s

export class Sound {
  rewarded = false;
  chimed = -Infinity;

  // Browsers allow this only after a click.
  constructor() {
    this.audio = new AudioContext({ latencyHint: "interactive" });
    [this.tone, this.volume] = this.#voice("triangle", LOWEST);
  }

  follow(training, level, reward) {
    const now = this.audio.currentTime;
    this.tone.frequency.setTargetAtTime(LOWEST * 2 ** (OCTAVES * level), now, GLIDE);
    this.volume.gain.setTargetAtTime(training ? 0.08 : 0, now, GLIDE);
    if (reward && !this.rewarded && now - this.chimed > CHIME_PAUSE) this.#chime(now);
    this.rewarded = reward;
  }

  close() {
    this.audio.close();
  }

  #chime(now) {
    const [bell, volume] = this.#voice("sine", 1320);
    volume.gain.setTargetAtTime(0.2, now, 0.003);
    volume.gain.setTargetAtTime(0, now + 0.02, 0.08);
    bell.stop(now + 0.6);
    this.chimed = now;
  }

  #voice(type, frequency) {
    const [oscillator, volume] = [new OscillatorNode(this.audio, { type, frequency }), new GainNode(this.audio, { gain: 0 })];
    oscillator.connect(volume).connect(this.audio.destination);
    oscillator.start();
    return [oscillator, volume];
  }
}
