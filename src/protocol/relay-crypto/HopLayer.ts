/**
 * One layer of the onion, as one end of a hop holds it: a relay cipher, and the format of the cells under
 * it (tor-spec §5.5, §6.1). Here a message becomes a body. What the message leaves free is filled with
 * random bytes, so that a peer cannot know a cell's digest, and acknowledge it, without reading it.
 */
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import { PAYLOAD_LENGTH } from "../../spec/Cell.ts"
import type { FormatError } from "../../spec/FormatError.ts"
import { formatV1, originalFormat, type RelayCellFormat, type RelayMessage } from "../../spec/RelayMessage.ts"
import type { Suite } from "../crypto/Suite.ts"
import type { Opaque } from "../Opaque.ts"
import type { Rng } from "../Rng.ts"
import * as Cgo from "./Cgo.ts"
import type { CipherName, Inbound, Outbound, RelayCommand, SendmeDigest } from "./RelayCipher.ts"
import * as Tor1 from "./Tor1.ts"

/** One end's view of a hop. Each method changes `cell`, the 509 bytes of a RELAY cell, in place. */
export interface HopLayer extends Opaque<"HopLayer"> {
  /** @internal */
  readonly format: RelayCellFormat
  /** @internal */
  readonly outbound: Outbound
  /** @internal */
  readonly inbound: Inbound
  /** @internal Gives a body of zeros. */
  readonly blank: () => Uint8Array
  /**
   * Sets the digest of a cell for the hop's other end, and encrypts it. Gives the digest that a SENDME for it
   * must carry.
   */
  originate(cell: Uint8Array): Uint8Array
  /** Adds this layer to a cell that started further on. */
  wrap(cell: Uint8Array): void
  /**
   * Takes this layer off, and gives the cell's digest if the cell came from the hop's other end. Pass `last`
   * if the circuit ends otherwise: the running digest then need not be saved first.
   */
  unwrap(cell: Uint8Array, last: boolean): Uint8Array | undefined
  /** The same for a RELAY_EARLY cell. Counter Galois Onion tells the two apart, and the original cipher does not. */
  readonly early: Pick<HopLayer, "originate" | "wrap" | "unwrap">
}

/** The zeros between a message and its random padding (§6.1). */
export const PADDING_GAP: number = 4

const MAX_BLOCK = 32

/**
 * Gives empty bodies. An allocation costs as much as a cell's encryption, so a busy hop cuts them from larger
 * blocks.
 */
const blanks = (): (() => Uint8Array) => {
  let block = new Uint8Array(0)
  let at = 0
  return () => {
    if (at === block.length) {
      block = new Uint8Array(Math.min(2 * block.length || PAYLOAD_LENGTH, MAX_BLOCK * PAYLOAD_LENGTH))
      at = 0
    }
    return block.subarray(at, (at += PAYLOAD_LENGTH))
  }
}

/** Each cipher goes with one cell format. */
const KINDS = {
  relay: [Tor1.relay, originalFormat],
  onion: [Tor1.onion, originalFormat],
  cgo: [Cgo.relay, formatV1],
} as const

/**
 * The layer for a handshake's keys. `"relay"` is the original cipher, `"onion"` its form between an onion
 * service and a client, and `"cgo"` Counter Galois Onion. An onion service takes the `"responder"` side.
 */
export const make = (
  suite: Suite,
  keyMaterial: Redacted.Redacted<Uint8Array>,
  side: "initiator" | "responder",
  kind: "relay" | "onion" | "cgo" = "relay",
): HopLayer => {
  const [cipher, format] = KINDS[kind]
  const { inbound, outbound } = cipher.make(suite, Redacted.value(keyMaterial), side)
  const methodsFor = (command: RelayCommand): HopLayer["early"] => ({
    originate: (cell) => outbound.originate(command, cell),
    wrap: (cell) => outbound.encrypt(command, cell),
    unwrap: (cell, last) => inbound.decrypt(command, cell, last),
  })
  return {
    format,
    outbound,
    inbound,
    blank: blanks(),
    ...methodsFor("Relay"),
    early: methodsFor("RelayEarly"),
  }
}

/** The layer of a relay's hop, with the cipher that its handshake settled. */
export const forRelay = (
  suite: Suite,
  keyMaterial: Redacted.Redacted<Uint8Array>,
  side: "initiator" | "responder",
  cipher: CipherName,
): HopLayer => make(suite, keyMaterial, side, cipher === "cgo" ? "cgo" : "relay")

/** A message, encrypted for the hop's other end. */
export interface Sealed {
  readonly body: Uint8Array
  readonly digest: SendmeDigest
}

/** Encodes, pads and encrypts a message for a cell with this command. On failure the layer is untouched. */
export const sealAs = (
  command: RelayCommand,
  layer: HopLayer,
  message: RelayMessage,
  rng: Rng,
): Either.Either<Sealed, FormatError> => {
  const { blank, format, outbound } = layer
  const encoded = format.message.encodeInto(blank(), message)
  if (Either.isLeft(encoded)) return Either.left(encoded.left)
  const body = encoded.right
  const paddingAt = format.messageEnd(body, message) + PADDING_GAP
  if (paddingAt < body.length) body.set(rng(body.length - paddingAt), paddingAt)
  return Either.right({ body, digest: outbound.originate(command, body) })
}

/**
 * Encodes, pads and encrypts a message for a cell with this command, by default RELAY. `tag` is the digest that a
 * SENDME for it must carry.
 */
export const seal = (
  layer: HopLayer,
  message: RelayMessage,
  rng: Rng,
  command: RelayCommand = "Relay",
): Either.Either<{ readonly body: Uint8Array; readonly tag: Uint8Array }, FormatError> =>
  Either.map(sealAs(command, layer, message, rng), ({ body, digest }) => ({ body, tag: digest }))
