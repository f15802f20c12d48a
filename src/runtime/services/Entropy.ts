import * as Context from "effect/Context"
import type { Rng } from "../../protocol/Rng.ts"

/** Secure random bytes, for keys, paths, padding and ids. Effect's `Random` is not secure. */
export class Entropy extends Context.Tag("effect-tor/Entropy")<Entropy, { readonly bytes: Rng }>() {}
