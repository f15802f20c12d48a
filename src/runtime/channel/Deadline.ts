/** Deadlines that leave out delays on our own connection, so that no relay is blamed for those. */
import * as Effect from "effect/Effect"
import * as Blame from "../../protocol/guard/Blame.ts"
import { yieldToEventLoop } from "../io/EventLoop.ts"
import type { World } from "../services/World.ts"
import type { Channel } from "./Channel.ts"

/** The most that a link's pauses and queue add to a deadline, in ms. */
const MAX_EXTRA = 120_000

/** How often the link is looked at within one deadline. */
const LOOKS = 5

/**
 * A deadline for an answer from a link's own peer. It is `period`, repeated a few times while `traffic` keeps
 * growing.
 */
export const unlessBusy =
  <E2>(period: number, traffic: () => number, onTimeout: () => E2) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | E2, R> => {
    const expiry = Effect.gen(function* () {
      for (let periods = 1; ; periods++) {
        const before = traffic()
        yield* Effect.sleep(period)
        // If this process was suspended, the answer may be waiting in the socket. Let the reader run first.
        yield* Effect.zipRight(yieldToEventLoop, yieldToEventLoop)
        if (!Blame.waitsOn(periods, traffic() - before)) return yield* Effect.failSync(onTimeout)
      }
    })
    return Effect.raceFirst(effect, Effect.interruptible(expiry))
  }

/** A deadline for an answer from a later hop. Only time in which the link works counts towards `duration`. */
export const within =
  <E2>(world: World, channel: Channel, duration: number, onTimeout: () => E2) =>
  <A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E | E2, R> => {
    const expiry = Effect.gen(function* () {
      const end = world.monotonic() + duration + MAX_EXTRA
      for (let counted = 0; counted < duration + channel.sendDelay() && world.monotonic() < end;) {
        const look = Math.ceil(duration / LOOKS)
        yield* Effect.sleep(look)
        if (!(yield* channel.isPausedFor(look))) counted += look
      }
      return yield* Effect.failSync(onTimeout)
    })
    return Effect.raceFirst(effect, Effect.interruptible(expiry))
  }
