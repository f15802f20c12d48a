/**
 * The shape that every circuit handshake has (tor-spec §5.1). The client sends one message, the onionskin, in
 * CREATE2 or EXTEND2. The relay sends one reply, in CREATED2 or EXTENDED2. Both then hold the same keys,
 * which the relays in between cannot work out.
 */
import type * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Bytes from "../../spec/Bytes.ts"
import type { Rejection } from "../Rejection.ts"
import * as Cgo from "../relay-crypto/Cgo.ts"
import type { CipherName } from "../relay-crypto/RelayCipher.ts"
import * as Tor1 from "../relay-crypto/Tor1.ts"

const NONCE_LENGTH = 20

/** What a handshake derives: the relay cipher's keys, and then KH (tor-spec §5.2.2). */
export const keyMaterialLength = (cipher: CipherName): number =>
  (cipher === "cgo" ? Cgo : Tor1).relay.keyLength + NONCE_LENGTH

/** KH: what ESTABLISH_INTRO signs to show which circuit it is on. */
export const nonceOf = (keyMaterial: Redacted.Redacted<Uint8Array>): Uint8Array =>
  Bytes.copy(Redacted.value(keyMaterial).subarray(-NONCE_LENGTH))

/** What both sides have afterwards. */
export interface Agreed {
  /** The relay cipher's keys, such as Df, Db, Kf and Kb, and then KH: the nonce that ties an introduction point to its circuit. */
  readonly keyMaterial: Redacted.Redacted<Uint8Array>
}

/** A handshake that the client has begun. `request` is the onionskin. */
export interface Begun<Result = Agreed> {
  readonly request: Uint8Array
  /** Checks the relay's reply. */
  readonly finish: (reply: Uint8Array) => Either.Either<Result, Rejection>
}

/** A handshake that the relay has answered. */
export interface Answered extends Agreed {
  readonly reply: Uint8Array
}
