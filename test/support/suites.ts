import { nobleSuite } from "../../src/protocol/crypto/NobleSuite.ts"
import * as Rng from "../../src/protocol/Rng.ts"
import { nodeSuite } from "../../src/runtime/node/crypto/NodeSuite.ts"
import * as Bytes from "../../src/spec/Bytes.ts"

export const suites = [nobleSuite, nodeSuite]
export const suite = nodeSuite

/** Hexadecimal, with any white space. */
export const hex = (text: string) => Bytes.fromHex(text.replace(/\s/g, ""))

/** Repeatable random bytes. */
export const rngOf = (name: string) => Rng.seeded(nodeSuite.sha256(Bytes.fromUtf8(name)))
