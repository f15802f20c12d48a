/**
 * The cryptography of authenticating to C tor's control port: SAFECOOKIE (control-spec §3.24) and hashed
 * passwords (§5.1). In SAFECOOKIE the cookie itself is never sent, so a program that poses as tor cannot have
 * us hand it a secret file.
 */
import * as Either from "effect/Either"
import * as Bytes from "../../spec/Bytes.ts"
import type { Challenge } from "../../spec/control/Answers.ts"
import type { Suite } from "../crypto/Suite.ts"
import { reject, type Rejection } from "../Rejection.ts"

export const COOKIE_LENGTH: number = 32
export const NONCE_LENGTH: number = 32
export const SALT_LENGTH: number = 8

/** Checks that the server knows the cookie, and only then proves that we do (control-spec §3.24). */
export const answerChallenge = (
  suite: Suite,
  cookie: Uint8Array,
  clientNonce: Uint8Array,
  { serverHash, serverNonce }: Challenge,
): Either.Either<Uint8Array, Rejection> => {
  const hash = (direction: string): Uint8Array =>
    suite.hmacSha256(
      Bytes.fromUtf8(`Tor safe cookie authentication ${direction} hash`),
      cookie,
      clientNonce,
      serverNonce,
    )
  return Bytes.equal(serverHash, hash("server-to-controller"))
    ? Either.right(hash("controller-to-server"))
    : reject("the server does not know the cookie")
}

/** RFC 2440 §3.6.1.3: this count byte stands for 65,536 bytes. */
const COUNT = 0x60
const HASHED_BYTES = (16 + (COUNT & 15)) << ((COUNT >> 4) + 6)

/** The value of `HashedControlPassword` (control-spec §5.1). */
export const hashPassword = (suite: Suite, password: string, salt: Uint8Array): string => {
  const salted = Bytes.concat([salt, Bytes.fromUtf8(password)])
  const repeated = Uint8Array.from({ length: HASHED_BYTES }, (_, i) => salted[i % salted.length]!)
  return `16:${Bytes.toHex(Bytes.concat([salt, Uint8Array.of(COUNT), suite.sha1(repeated)]))}`
}
