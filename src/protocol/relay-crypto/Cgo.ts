/**
 * Counter Galois Onion (proposal 359). A layer is one block of a wide-block cipher, UIV+. A body that starts at
 * one end of a hop begins with a nonce that both ends know, and the other end recognizes it by that nonce.
 *
 * An honest relay that has it stops tagging. A change to any bit of a cell garbles all that the relay makes of it,
 * so no later relay can undo the change or read a mark in it. Each cell's tag is in the next cell's tweak, so all
 * later cells are garbled too. A layer hides nothing from the relay that has its keys, so a dishonest exit's own
 * layer is no defence against that exit.
 *
 * A hop's keys change after each of its messages, so stolen ones do not open the earlier messages.
 */
import * as Bytes from "../../spec/Bytes.ts"
import type { Suite, Uiv } from "../crypto/Suite.ts"
import * as PlainUiv from "./cgo/Uiv.ts"
import type { RelayCipher, RelayCommand, SendmeDigest } from "./RelayCipher.ts"

const TAG_LENGTH = PlainUiv.BLOCK

/** What one end of a hop holds for one direction. */
export interface State {
  /** The wide-block cipher, which holds the keys K. */
  readonly uiv: Uiv
  /** N: what the next message of this hop begins with. */
  readonly nonce: Uint8Array
  /** H: T', the tag of the cell before, and then the command of this one. A tag is a body's first 16 bytes. */
  readonly tweak: Uint8Array
}

/**
 * Each changes `body` and `state` in place.
 * A SENDME carries the tag that a cell had on the client's side of the hop.
 */
export interface Operations {
  /** For a message from this end. */
  readonly originate: (state: State, command: number, body: Uint8Array) => SendmeDigest
  /** For a cell on its way out that is of another hop. */
  readonly encrypt: (state: State, command: number, body: Uint8Array) => void
  /** For a cell that has come in. Gives a digest if it is recognized. */
  readonly decrypt: (state: State, command: number, body: Uint8Array) => SendmeDigest | undefined
}

// This and the other copies of a tag are loops, because a view for each cell would cost more.
const tagOf = (body: Uint8Array): Uint8Array => {
  const tag = new Uint8Array(TAG_LENGTH)
  for (let i = 0; i < TAG_LENGTH; i++) tag[i] = body[i]!
  return tag
}

/** In constant time. */
const beginsWith = (body: Uint8Array, nonce: Uint8Array): boolean => {
  let difference = 0
  for (let i = 0; i < TAG_LENGTH; i++) difference |= body[i]! ^ nonce[i]!
  return difference === 0
}

/** A relay encrypts with UIV+, whichever way the cell goes. T' is the tag that comes out. */
const relayLayer = ({ tweak, uiv }: State, command: number, body: Uint8Array): void => {
  tweak[TAG_LENGTH] = command
  uiv.encrypt(tweak, body)
  for (let i = 0; i < TAG_LENGTH; i++) tweak[i] = body[i]!
}

/** A client decrypts with UIV+, whichever way the cell goes. T' is the tag that goes in, which this gives. */
const clientLayer = ({ tweak, uiv }: State, command: number, body: Uint8Array): Uint8Array => {
  const tag = tagOf(body)
  tweak[TAG_LENGTH] = command
  uiv.decrypt(tweak, body)
  tweak.set(tag)
  return tag
}

export const atRelay: Operations = {
  originate: (state, command, body) => {
    body.set(state.nonce)
    relayLayer(state, command, body)
    const tag = tagOf(body)
    state.nonce.set(tag)
    state.uiv.update(state.nonce)
    return tag
  },
  encrypt: relayLayer,
  decrypt: (state, command, body) => {
    const tag = tagOf(body)
    relayLayer(state, command, body)
    if (!beginsWith(body, state.nonce)) return undefined
    state.uiv.update(state.nonce)
    return tag
  },
}

export const atClient: Operations = {
  originate: (state, command, body) => {
    body.set(state.nonce)
    clientLayer(state, command, body)
    state.uiv.update(state.nonce)
    return tagOf(body)
  },
  encrypt: (state, command, body) => void clientLayer(state, command, body),
  decrypt: (state, command, body) => {
    const tag = clientLayer(state, command, body)
    if (!beginsWith(body, state.nonce)) return undefined
    state.nonce.set(tag)
    state.uiv.update(state.nonce)
    return tag
  },
}

const COMMANDS: Readonly<Record<RelayCommand, number>> = { Relay: 3, RelayEarly: 9 }

/** K and N. */
const DIRECTION_LENGTH = PlainUiv.KEY_LENGTH + TAG_LENGTH

/** T' starts as zeros. */
const initial = (suite: Suite, material: Uint8Array): State => {
  const keys = Bytes.copy(material.subarray(0, PlainUiv.KEY_LENGTH))
  return {
    uiv: suite.uiv?.(keys) ?? PlainUiv.make(PlainUiv.noble, keys),
    nonce: Bytes.copy(material.subarray(PlainUiv.KEY_LENGTH, DIRECTION_LENGTH)),
    tweak: new Uint8Array(TAG_LENGTH + 1),
  }
}

/** For a relay's hop, with AES-128. Its keys are K and N forward, and then K and N backward. */
export const relay: RelayCipher = {
  keyLength: 2 * DIRECTION_LENGTH,
  make: (suite, keys, side) => {
    if (keys.length < 2 * DIRECTION_LENGTH)
      throw new RangeError("Counter Galois Onion needs 160 bytes of key.")
    const [forward, backward] = [initial(suite, keys), initial(suite, keys.subarray(DIRECTION_LENGTH))]
    const [{ decrypt, encrypt, originate }, sending, receiving] =
      side === "initiator" ? [atClient, forward, backward] : [atRelay, backward, forward]
    return {
      outbound: {
        originate: (command, body) => originate(sending, COMMANDS[command], body),
        encrypt: (command, body) => encrypt(sending, COMMANDS[command], body),
      },
      inbound: { decrypt: (command, body) => decrypt(receiving, COMMANDS[command], body) },
    }
  },
}
