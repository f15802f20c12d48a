/**
 * The original relay cipher: AES in counter mode, and a running digest of all the cells in one
 * direction (tor-spec §5.5, §6.1). The digest shows an altered, dropped or replayed cell to the end that
 * reads it. It does not stop tagging: a guard can flip bits that a colluding exit flips back.
 */
import type { RunningHash } from "../crypto/Suite.ts"
import type { Inbound, Outbound, RelayCipher, SendmeDigest } from "./RelayCipher.ts"

/** Where a body has its two bytes of `recognized` and its four of `digest`. */
const RECOGNIZED = 1
const DIGEST = 5

const SENDME_DIGEST_LENGTH = 20

interface Direction {
  readonly digest: RunningHash
  readonly stream: { readonly apply: (bytes: Uint8Array) => void }
}

const readField = (bytes: Uint8Array, at: number): number =>
  (bytes[at]! << 24) | (bytes[at + 1]! << 16) | (bytes[at + 2]! << 8) | bytes[at + 3]!

const writeField = (body: Uint8Array, value: number): void => {
  for (let i = 0; i < 4; i++) body[DIGEST + i] = value >> (24 - 8 * i)
}

const forSendme = (digest: Uint8Array): SendmeDigest =>
  digest.length === SENDME_DIGEST_LENGTH ? digest : digest.slice(0, SENDME_DIGEST_LENGTH)

const outbound = ({ digest, stream }: Direction): Outbound => ({
  originate: (_, body) => {
    digest.update(body)
    const value = digest.peek()
    writeField(body, readField(value, 0))
    stream.apply(body)
    return forSendme(value)
  },
  encrypt: (_, body) => stream.apply(body),
})

const inbound = ({ digest: first, stream }: Direction): Inbound => {
  let digest = first
  const recognize = (body: Uint8Array, isLast: boolean): SendmeDigest | undefined => {
    if ((body[RECOGNIZED]! | body[RECOGNIZED + 1]!) !== 0) return undefined
    // One cell in 65,536 for another hop has zeros there by chance. It must leave the running digest as it
    // was.
    const trial = isLast ? digest : digest.clone()
    const claimed = readField(body, DIGEST)
    writeField(body, 0)
    trial.update(body)
    writeField(body, claimed)
    const value = trial.peek()
    if (readField(value, 0) !== claimed) return undefined
    digest = trial
    return forSendme(value)
  }
  const decrypt = (bodies: Uint8Array): void => stream.apply(bodies)
  return {
    decrypt: (_, body, isLast) => (decrypt(body), recognize(body, isLast)),
    inBulk: { decrypt, recognize },
  }
}

/** Its keys are Df, Db, Kf and Kb (§5.2.2): the digests' seeds and then AES's keys, forward before backward. */
const tor1 = (hash: "sha1" | "sha3-256", seedLength: number, aesLength: number): RelayCipher => ({
  keyLength: 2 * seedLength + 2 * aesLength,
  make: (suite, keys, side) => {
    const direction = (index: number): Direction => {
      const digest = suite.runningHash(hash)
      digest.update(keys.subarray(index * seedLength, (index + 1) * seedLength))
      const keyAt = 2 * seedLength + index * aesLength
      return { digest, stream: suite.aesCtr(keys.subarray(keyAt, keyAt + aesLength)) }
    }
    const [forward, backward] = [direction(0), direction(1)]
    return side === "initiator"
      ? { outbound: outbound(forward), inbound: inbound(backward) }
      : { outbound: outbound(backward), inbound: inbound(forward) }
  },
})

/** For a relay's hop: SHA-1 and AES-128. */
export const relay: RelayCipher = tor1("sha1", 20, 16)

/** Between an onion service and its client: SHA3-256 and AES-256 (rend-spec §4.2.1). */
export const onion: RelayCipher = tor1("sha3-256", 32, 32)
