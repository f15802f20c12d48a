/**
 * What a relay cipher must do (tor-spec §5.5). Each hop of a circuit shares one with the client, so that
 * a relay reads only the cells that are for it, and the end that reads a cell notices if it was altered.
 *
 * A cipher knows nothing of what is in a cell, or of how its keys were agreed. It changes a cell's body
 * in place, and its own state with each cell: the one mutable thing in a circuit.
 */
import type { Suite } from "../crypto/Suite.ts"

/** The relay ciphers: Counter Galois Onion, and the original. */
export type CipherName = "cgo" | "tor1"

/** The command of the cell that carries a body. A cipher may bind the one to the other. */
export type RelayCommand = "Relay" | "RelayEarly"

/** What an authenticated SENDME must carry to show that a cell was read (§7.3.1). */
export type SendmeDigest = Uint8Array

/** The direction away from this end. */
export interface Outbound {
  /** Authenticates and encrypts a body that starts here, for the hop's other end. */
  readonly originate: (command: RelayCommand, body: Uint8Array) => SendmeDigest
  /** Adds this hop's layer to a body that is for another. */
  readonly encrypt: (command: RelayCommand, body: Uint8Array) => void
}

/** The direction towards this end. */
export interface Inbound {
  /**
   * Removes this hop's layer. Gives a digest if the cell is recognized: it started at the hop's other end.
   * Pass `isLast` if the circuit ends otherwise: the cipher then need not save its state first.
   */
  readonly decrypt: (command: RelayCommand, body: Uint8Array, isLast: boolean) => SendmeDigest | undefined
  /** The two halves of `decrypt`, if the first can be done for many bodies that lie end to end. */
  readonly inBulk?: {
    readonly decrypt: (bodies: Uint8Array) => void
    readonly recognize: (body: Uint8Array, isLast: boolean) => SendmeDigest | undefined
  }
}

/** The end that sent the handshake, or the one that answered it. */
export type Side = "initiator" | "responder"

export interface RelayCipher {
  /** The bytes of key that a handshake must derive for it. */
  readonly keyLength: number
  readonly make: (
    suite: Suite,
    keys: Uint8Array,
    side: Side,
  ) => { readonly outbound: Outbound; readonly inbound: Inbound }
}
