import * as Context from "effect/Context"
import type { Suite } from "../../protocol/crypto/Suite.ts"

/** The cryptographic suite. */
export class Crypto extends Context.Tag("effect-tor/Crypto")<Crypto, Suite>() {}
