/**
 * The revision counter by which HSDirs and clients tell the newer of two descriptors (rend-spec F.2). As in C
 * tor, it is the time under an order-preserving cipher. So it grows with no stored state, whichever program
 * hosted the key last, and does not show our clock.
 */
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import type { Suite } from "../crypto/Suite.ts"
import type { BlindedSecret } from "./Blinding.ts"
import type { Period } from "./Period.ts"

/** Bounds the work if the clock is far off: 24 days, where a period lasts ten at most. */
const MAX_SECOND = 2 ** 21

/** The sum of `value` words of key stream. C tor adds 1 to each, which the specification leaves out. */
export const encrypt = (suite: Suite, key: Uint8Array, value: number): bigint => {
  const words = new Uint8Array(2 * value)
  suite.aesCtr(key).apply(words)
  let sum = value
  for (let at = 0; at < words.length; at += 2) sum += words[at]! | (words[at + 1]! << 8)
  return BigInt(sum)
}

/** The second of a period to count a descriptor from: later than `previous`, whatever the clock has done. */
export const nextSecond = (period: Pick<Period, "runStart">, now: number, previous: number = 0): number =>
  Math.max(previous + 1, Math.min(MAX_SECOND, Math.floor((now - period.runStart) / 1000) + 1))

/** The counter for that second. */
export const counter = (suite: Suite, { keyPair }: BlindedSecret, second: number): bigint =>
  encrypt(
    suite,
    suite.sha3_256(Bytes.fromUtf8("rev-counter-generation\0"), Redacted.value(keyPair.secret)),
    second,
  )
