/** The services that code between two Effects needs at hand: it runs for each cell, and so cannot yield. */
import * as Effect from "effect/Effect"
import * as Option from "effect/Option"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as Batch from "../../protocol/relay-crypto/Batch.ts"
import type { Rng } from "../../protocol/Rng.ts"
import * as MemoryQuota from "../io/MemoryQuota.ts"
import { Crypto } from "./Crypto.ts"
import { Entropy } from "./Entropy.ts"
import { Trace, type TraceEvent } from "./Trace.ts"

export interface World {
  readonly suite: Suite
  readonly rng: Rng
  /** In ms since the epoch. */
  readonly now: () => number
  /** In ms, with fractions, for measuring durations. */
  readonly monotonic: () => number
  readonly trace: ((event: TraceEvent) => void) | undefined
  /** Shared by all streams of this client or relay. */
  readonly memory: MemoryQuota.MemoryQuota
  /** For the fast path of all its circuits. */
  readonly workspace: () => Batch.Workspace
  /** The relay cells that it has sent on all circuits, and the DROPs among them, for the limit on padding. */
  readonly sent: { cells: number; padding: number }
}

/** This fiber's services and clock. */
export const current: Effect.Effect<World, never, Crypto | Entropy> = Effect.gen(function* () {
  const clock = yield* Effect.clock
  const start = clock.unsafeCurrentTimeNanos()
  let workspace: Batch.Workspace | undefined
  return {
    suite: yield* Crypto,
    rng: (yield* Entropy).bytes,
    now: () => clock.unsafeCurrentTimeMillis(),
    monotonic: () => Number(clock.unsafeCurrentTimeNanos() - start) / 1e6,
    memory: MemoryQuota.make(),
    workspace: () => (workspace ??= Batch.workspace()),
    sent: { cells: 0, padding: 0 },
    trace: Option.getOrUndefined(yield* Effect.serviceOption(Trace)),
  }
})
