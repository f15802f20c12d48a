import type * as Layer from "effect/Layer"
import { InputError } from "../errors.ts"

const build = (): never => {
  throw new InputError({
    message:
      "effect-tor's Layers need Effect 3: install effect@3, or use effect-tor/promise with Effect 4, as docs/recipes.md shows.",
  })
}

/** Marks a new Layer so that Effect 4 fails with advice. It calls a Layer's `build`, which Effect 3 does not have. */
export const effect3Only = <A, E, R>(layer: Layer.Layer<A, E, R>): Layer.Layer<A, E, R> =>
  Object.assign(layer, { build })
