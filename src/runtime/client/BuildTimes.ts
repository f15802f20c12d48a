/** The learned build timeout, kept between runs. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import type * as Scope from "effect/Scope"
import * as BuildTimeout from "../../protocol/path/BuildTimeout.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Params } from "../../spec/document/Params.ts"
import * as Stored from "../../spec/stored/BuildTimes.ts"
import { Storage } from "../services/Storage.ts"
import type { World } from "../services/World.ts"

/** Another version of the format gets another name. */
const FILE = "build-times-1.json"
const SAVE_EVERY = 25

export interface BuildTimes {
  readonly state: () => BuildTimeout.State
  readonly record: (event: BuildTimeout.Event, params: Params) => Effect.Effect<void>
}

/** Times that cannot be read or saved are only learned again. */
export const make = (world: World): Effect.Effect<BuildTimes, never, Storage | Scope.Scope> =>
  Effect.gen(function* () {
    const storage = yield* Storage
    const json = Schema.parseJson(Stored.BuildTimes)
    const content = yield* Effect.orElseSucceed(storage.read(FILE), () => undefined)
    const stored = content && Either.getOrUndefined(Schema.decodeEither(json)(Bytes.toUtf8(content)))
    let state = stored ? BuildTimeout.fromStored(stored, world.rng) : BuildTimeout.initial
    let unsaved = 0

    const save = Effect.suspend(() => {
      if (unsaved === 0) return Effect.void
      unsaved = 0
      return Effect.ignore(
        storage.write(FILE, Bytes.fromUtf8(Schema.encodeSync(json)(BuildTimeout.toStored(state)))),
      )
    })
    yield* Effect.addFinalizer(() => save)
    return {
      state: () => state,
      record: (event, params) =>
        Effect.suspend(() => {
          state = BuildTimeout.step(state, event, params)
          return ++unsaved >= SAVE_EVERY ? save : Effect.void
        }),
    }
  })
