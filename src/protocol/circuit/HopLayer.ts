/** One layer of the onion: a hop's ciphers and running digests (tor-spec §5.5, §6.1). The one mutable thing in a circuit. */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import { PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { FormatError } from "../../spec/FormatError.ts"
import { originalFormat, type RelayCellFormat, type RelayMessage } from "../../spec/RelayMessage.ts"
import type { Suite } from "../crypto/Suite.ts"
import type { Opaque } from "../Opaque.ts"
import type { Rng } from "../Rng.ts"

/** One end's view of a hop. Each method changes `cell`, the 509 bytes of a relay cell, in place. */
export interface HopLayer extends Opaque<"HopLayer"> {
  /** @internal */
  readonly format: RelayCellFormat
  /** Seals a cell that starts here for the hop's other end. Gives the tag that a SENDME for it must carry. */
  originate(cell: Uint8Array): Uint8Array
  /** Adds this layer to a cell that started further on. */
  wrap(cell: Uint8Array): void
  /**
   * Takes this layer off, and gives the cell's tag if the hop's other end sealed it. `last` promises
   * that the circuit ends otherwise, which spares keeping the digest to go back to.
   */
  unwrap(cell: Uint8Array, last: boolean): Uint8Array | undefined
  /** @internal The first half of `unwrap`, for any number of cells that lie end to end. */
  decrypt(cells: Uint8Array): void
  /** @internal The second half, for each of them in turn. */
  recognize(cell: Uint8Array, last: boolean): Uint8Array | undefined
}

/** The ciphers of an ordinary hop, and of the last hop between an onion service and its client (rend-spec §4.2.1). */
const CIPHERS = {
  relay: { hash: "sha1", seedLength: 20, keyLength: 16 },
  onion: { hash: "sha3-256", seedLength: 32, keyLength: 32 },
} as const

const RECOGNIZED = 1
const DIGEST = 5
const TAG_LENGTH = 20

const tagOf = (digest: Uint8Array): Uint8Array =>
  digest.length === TAG_LENGTH ? digest : digest.slice(0, TAG_LENGTH)

/** The layer for Df, Db, Kf and Kb. An onion service takes the `"responder"` side. */
export const make = (
  suite: Suite,
  keyMaterial: Redacted.Redacted<Uint8Array>,
  side: "initiator" | "responder",
  cipher: keyof typeof CIPHERS = "relay",
): HopLayer => {
  const { hash, keyLength, seedLength } = CIPHERS[cipher]
  const material = Redacted.value(keyMaterial)
  const direction = (index: number) => {
    const digest = suite.runningHash(hash)
    digest.update(material.subarray(index * seedLength, (index + 1) * seedLength))
    const keyAt = 2 * seedLength + index * keyLength
    return { digest, stream: suite.aesCtr(material.subarray(keyAt, keyAt + keyLength)) }
  }
  const outbound = direction(side === "initiator" ? 0 : 1)
  const inbound = direction(side === "initiator" ? 1 : 0)
  const recognize = (cell: Uint8Array, last: boolean): Uint8Array | undefined => {
    if ((cell[RECOGNIZED]! | cell[RECOGNIZED + 1]!) !== 0) return undefined
    // One cell in 65,536 for a later hop gets this far: only the digest decides.
    const claimed =
      (cell[DIGEST]! << 24) | (cell[DIGEST + 1]! << 16) | (cell[DIGEST + 2]! << 8) | cell[DIGEST + 3]!
    const trial = last ? inbound.digest : inbound.digest.clone()
    for (let i = 0; i < 4; i++) cell[DIGEST + i] = 0
    trial.update(cell)
    const digest = trial.peek()
    for (let i = 0; i < 4; i++) cell[DIGEST + i] = claimed >> (24 - 8 * i)
    if (((digest[0]! << 24) | (digest[1]! << 16) | (digest[2]! << 8) | digest[3]!) !== claimed)
      return undefined
    inbound.digest = trial
    return tagOf(digest)
  }
  return {
    format: originalFormat,
    originate: (cell) => {
      outbound.digest.update(cell)
      const digest = outbound.digest.peek()
      for (let i = 0; i < 4; i++) cell[DIGEST + i] = digest[i]!
      outbound.stream.apply(cell)
      return tagOf(digest)
    },
    wrap: (cell) => outbound.stream.apply(cell),
    unwrap: (cell, last) => (inbound.stream.apply(cell), recognize(cell, last)),
    decrypt: (cells) => inbound.stream.apply(cells),
    recognize,
  }
}

/** KH of an ordinary hop: what ESTABLISH_INTRO signs to show which circuit it is on. */
export const nonceOf = (keyMaterial: Redacted.Redacted<Uint8Array>): Uint8Array =>
  Bytes.copy(Redacted.value(keyMaterial).subarray(-20))

/** The zeros between a message and its random padding (§6.1). */
export const PADDING_GAP: number = 4

// Cells are cut from larger blocks, because each allocation costs as much as a cell's encryption.
let spare = Bytes.empty
let spareAt = 0
const freshCell = (): Uint8Array => {
  if (spareAt === spare.length) [spare, spareAt] = [new Uint8Array(32 * PAYLOAD_LENGTH), 0]
  return spare.subarray(spareAt, (spareAt += PAYLOAD_LENGTH))
}

/** Encodes, pads and seals a message. On failure the layer is untouched. */
export const seal = (
  layer: HopLayer,
  message: RelayMessage,
  rng: Rng,
): Either.Either<{ readonly body: Uint8Array; readonly tag: Uint8Array }, FormatError> => {
  const encoded = layer.format.message.encodeInto(freshCell(), message)
  if (Either.isLeft(encoded)) return Either.left(encoded.left)
  const body = encoded.right
  const paddingAt = layer.format.messageEnd(body) + PADDING_GAP
  if (paddingAt < body.length) body.set(rng(body.length - paddingAt), paddingAt)
  return Either.right({ body, tag: layer.originate(body) })
}
