/**
 * The machines of Padding=2 (padding-spec §3.3, proposal 302). To the guard, they make the first ten cells of
 * a client's introduction and rendezvous circuits go the same ways as those of a circuit to a web site.
 */
import { uniform } from "./Distribution.ts"
import type { Histogram } from "./Histogram.ts"
import type { Definition } from "./PaddingMachine.ts"

/** A client's machine, and the one that its hop runs with it. */
export interface Pair {
  /** Its name in PADDING_NEGOTIATE. */
  readonly machineType: number
  readonly client: Definition
  readonly relay: Definition
  /** The most DROPs that the relay's machine sends. */
  readonly maxDrops: number
  /** Whether the relay says STOP when its machine ends. */
  readonly relayStops: boolean
}

/** Both pairs run with the second hop, so that their cells pass the guard. */
export const HOP: number = 1

const between = (from: number, to: number): Histogram => ({
  _tag: "Histogram",
  edges: [from, to],
  tokens: [1, 0],
})

/** The first cell that each end sends is its part of the negotiation. */
const Start = { on: { NonPaddingSent: "Burst" } } as const

const INTRODUCTION_DROPS = 10

/** §3.3.2. It starts after INTRODUCE1. The relay sends what looks like a short response, and the client nothing. */
export const introduction: Pair = {
  machineType: 0,
  client: { states: { Start, Burst: { on: {} } }, overhead: { allowed: INTRODUCTION_DROPS, percent: 1 } },
  relay: {
    states: {
      Start,
      Burst: {
        delay: between(1, 10),
        // Rounded down, this is 7 to 9, as in C tor. The specification allows 10.
        length: uniform(7, INTRODUCTION_DROPS),
        on: { PaddingSent: "Burst", NonPaddingSent: "Burst", LengthCount: "End" },
      },
    },
    overhead: { allowed: INTRODUCTION_DROPS, percent: 1 },
  },
  maxDrops: INTRODUCTION_DROPS,
  relayStops: true,
}

const oneDrop = (endsOn: "PaddingReceived" | "PaddingSent"): Definition => ({
  states: {
    Start,
    Burst: { delay: between(0, 1), length: uniform(1, 1), on: { [endsOn]: "End", LengthCount: "End" } },
  },
  overhead: { allowed: 1, percent: 1 },
})

/** §3.3.3. It starts after RENDEZVOUS_ESTABLISHED. Each end sends one DROP. */
export const rendezvous: Pair = {
  machineType: 1,
  client: oneDrop("PaddingReceived"),
  relay: oneDrop("PaddingSent"),
  maxDrops: 1,
  relayStops: false,
}

/** The pair that a PADDING_NEGOTIATE names. */
export const find = (machineType: number): Pair | undefined =>
  [introduction, rendezvous].find((pair) => pair.machineType === machineType)
