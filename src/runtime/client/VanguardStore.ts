/** Keeps full vanguards in `Storage`. The file is not touched until they are first needed. */
import * as Effect from "effect/Effect"
import type { Side } from "../../protocol/path/Vanguards.ts"
import * as VanguardState from "../../spec/stored/VanguardState.ts"
import { StorageError } from "../errors.ts"
import * as StateFile from "../guard/StateFile.ts"
import type { Entropy } from "../services/Entropy.ts"
import type { Storage } from "../services/Storage.ts"

type Change = (layers: VanguardState.Layers) => VanguardState.Layers

export interface VanguardStore {
  /** As the last `update` left them. */
  readonly layers: (side: Side) => VanguardState.Layers
  /**
   * Makes a change on top of what is stored, and saves it before it shows. `change` gives the same object if
   * there is nothing to do. It fails only while the file has never been read.
   */
  readonly update: (side: Side, change: Change) => Effect.Effect<void, StorageError>
}

/** How often a change is worked out anew because another process saved first. */
const MAX_CONFLICTS = 8

/** How long after a write has failed it is tried again, in ms. */
const RETRY = 10 * 60_000

export const make = (monotonic: () => number): Effect.Effect<VanguardStore, never, Storage | Entropy> =>
  Effect.gen(function* () {
    const file = yield* StateFile.make("vanguards", VanguardState.VanguardState, VanguardState.VERSION)
    const lock = yield* Effect.makeSemaphore(1)
    let state = VanguardState.empty
    let isLoaded = false
    let retryAt = Infinity

    const save = Effect.fnUntraced(function* (side: Side, change: Change) {
      for (let conflicts = 0; conflicts < MAX_CONFLICTS; conflicts++) {
        state = (yield* file.changed) ?? state
        const next = { ...state, [side]: change(state[side]) }
        if (yield* file.save(next)) return next
      }
      return yield* new StorageError({ message: "Another process keeps changing vanguards.json." })
    })

    const update = Effect.fnUntraced(function* (side: Side, change: Change) {
      if (!isLoaded) state = (yield* file.changed) ?? state
      isLoaded = true
      if (change(state[side]) === state[side] && monotonic() < retryAt) return
      retryAt = Infinity
      state = yield* Effect.catchAll(save(side, change), ({ message }) => {
        retryAt = monotonic() + RETRY
        const unsaved = { ...state, [side]: change(state[side]) }
        return Effect.as(Effect.logWarning(`The vanguards could not be saved. ${message}`), unsaved)
      })
    })

    return {
      layers: (side) => state[side],
      update: (side, change) => lock.withPermits(1)(Effect.uninterruptible(update(side, change))),
    }
  })
