/** The shape that every circuit handshake has. */
import type * as Either from "effect/Either"
import type * as Redacted from "effect/Redacted"
import type { Rejection } from "../Rejection.ts"

/** Df, Db, Kf, Kb and KH (tor-spec §5.2.2). */
export const KEY_MATERIAL_LENGTH: number = 20 + 20 + 16 + 16 + 20

/** What both sides have afterwards. */
export interface Agreed {
  /** Df, Db, Kf, Kb, then KH: the nonce that ties an introduction point to its circuit. */
  readonly keyMaterial: Redacted.Redacted<Uint8Array>
}

/** A handshake that the client has begun. */
export interface Begun<Result = Agreed> {
  readonly request: Uint8Array
  /** Checks the relay's reply. */
  readonly finish: (reply: Uint8Array) => Either.Either<Result, Rejection>
}

/** A handshake that the relay has answered. */
export interface Answered extends Agreed {
  readonly reply: Uint8Array
}
