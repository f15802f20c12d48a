/**
 * Onion services' keys as C tor spells them in commands and files (control-spec §3.27, rend-spec G.1). No
 * error message repeats a key, since messages reach logs.
 */
import { base32nopad } from "@scure/base"
import * as Either from "effect/Either"
import * as Redacted from "effect/Redacted"
import * as Base64 from "../../spec/document/Base64.ts"
import { FormatError } from "../../spec/FormatError.ts"
import * as Ed25519 from "../crypto/Ed25519.ts"
import type { Suite } from "../crypto/Suite.ts"
import * as X25519 from "../crypto/X25519.ts"
import * as OnionAddress from "./OnionAddress.ts"

const SERVICE_PREFIX = "ED25519-V3:"
const CLIENT_PREFIX = "descriptor:x25519:"

const refuse = (message: string): Either.Either<never, FormatError> =>
  Either.left(new FormatError({ message }))

/** Reads a service's identity from an `ED25519-V3:` blob. */
export const parseServiceKey = (blob: Redacted.Redacted): Either.Either<Ed25519.KeyPair, FormatError> => {
  const text = Redacted.value(blob).trim()
  const secret = text.startsWith(SERVICE_PREFIX)
    ? Base64.decode(text.slice(SERVICE_PREFIX.length))
    : undefined
  const key = secret && Ed25519.fromExpanded(secret)
  return key
    ? Either.right(key)
    : refuse(`it is not "${SERVICE_PREFIX}" and an expanded key of 64 bytes in base64`)
}

/** The `ED25519-V3:` blob of a service's identity. */
export const formatServiceKey = (key: Ed25519.KeyPair): Redacted.Redacted =>
  Redacted.make(SERVICE_PREFIX + Base64.padded(Redacted.value(key.secret)))

/** The last of the 52 characters holds one bit of the key. */
const CLIENT_KEY = /^(?:descriptor:x25519:)?([a-z2-7]{51}[aq])(?:====)?$/i

const clientKeyBytes = (text: string): Either.Either<Uint8Array, FormatError> => {
  const key = CLIENT_KEY.exec(text.trim())?.[1]
  return key
    ? Either.right(base32nopad.decode(key.toUpperCase()))
    : refuse(`it is not an X25519 key of 52 characters in base32, with or without "${CLIENT_PREFIX}"`)
}

/** A client's key, public or private, in base32. */
export const formatClientKey = (key: Uint8Array): string => base32nopad.encode(key)

/** The line of a `.auth` file. */
export const formatPublicKey = (key: string): string => CLIENT_PREFIX + key

/** The two halves of the client key that 32 random bytes make. */
export const clientKeyPair = (
  suite: Suite,
  random: Uint8Array,
): { readonly publicKey: string; readonly privateKey: Redacted.Redacted } => {
  const { publicKey, secret } = X25519.fromSecret(suite, random)
  return {
    publicKey: formatClientKey(publicKey),
    privateKey: Redacted.make(formatClientKey(Redacted.value(secret))),
  }
}

/** Reads a client's public key: bare, or as the line of a `.auth` file. */
export const parsePublicKey = (suite: Suite, text: string): Either.Either<Uint8Array, FormatError> =>
  Either.flatMap(clientKeyBytes(text), (key) =>
    // With such a key, anyone could work out the shared secret.
    suite.x25519(new Uint8Array(32).fill(1), key) ? Either.right(key) : refuse("it is a degenerate key"),
  )

/** Reads a client's private key. */
export const parsePrivateKey = (
  suite: Suite,
  text: Redacted.Redacted,
): Either.Either<X25519.KeyPair, FormatError> =>
  Either.map(clientKeyBytes(Redacted.value(text)), (secret) => X25519.fromSecret(suite, secret))

/** A client's private key for one service. */
export interface Credential {
  readonly address: string
  readonly key: Redacted.Redacted
}

/** The one line of a key file. Blank lines and comments may stand around it. */
export const lineOf = (file: string): Either.Either<string, FormatError> => {
  const lines = file
    .split("\n")
    .map((line) => line.trim())
    .filter((line) => line !== "" && !line.startsWith("#"))
  return lines.length === 1
    ? Either.right(lines[0]!)
    : refuse(`it has ${lines.length} lines where one key is expected`)
}

/** Reads the line of a `.auth_private` file. */
export const parseCredential = (line: string): Either.Either<Credential, FormatError> => {
  const [name = "", key] = line.split(`:${CLIENT_PREFIX}`)
  if (key === undefined) return refuse(`it is not "ADDRESS:${CLIENT_PREFIX}KEY"`)
  const address = OnionAddress.parse(name)
  if (Either.isLeft(address)) return refuse(`t${address.left.message.slice(1, -1)}`)
  return Either.map(clientKeyBytes(key), () => ({ address: address.right.hostname, key: Redacted.make(key) }))
}

/** The line of a `.auth_private` file. C tor takes the address only without `.onion`. */
export const formatCredential = ({ address, key }: Credential): string =>
  `${OnionAddress.labelOf(address).toLowerCase()}:${CLIENT_PREFIX}${Redacted.value(key)}`
