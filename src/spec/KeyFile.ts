/** C tor's key files: a 32-byte header that names the content, then the raw key; and PEM for RSA. */
import * as Schema from "effect/Schema"
import * as Bytes from "./Bytes.ts"
import * as Base64 from "./document/Base64.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"
import { decodeTextFile } from "./Text.ts"

const { bytes, bytesType, map, reject, rest, sequence, struct } = Layout

const HEADER_LENGTH = 32

/** `== type: tag ==`, filled up with NULs. The tag tells what the key is for. */
const header = (type: string) => {
  const tagPattern = `[a-z0-9]{1,${HEADER_LENGTH - `== ${type}:  ==`.length}}`
  const pattern = new RegExp(`^== ${type}: (${tagPattern}) ==\\0*$`)
  const readTag = (text: string): string =>
    pattern.exec(text)?.[1] ?? reject(`does not begin with "== ${type}:"`)
  return struct({
    tag: map(
      bytes(HEADER_LENGTH),
      () => Schema.String.pipe(Schema.pattern(new RegExp(`^${tagPattern}$`))),
      (raw) => readTag(Bytes.toLatin1(raw)),
      (tag) => {
        const text = `== ${type}: ${tag} ==`
        return readTag(text) === tag
          ? Bytes.fromLatin1(text.padEnd(HEADER_LENGTH, "\0"))
          : reject("is no tag")
      },
    ),
  })
}

/** A key or certificate with its tag: `type0` for an identity, `type4` for a signing key. */
export interface Tagged {
  readonly tag: string
  readonly body: Uint8Array
}

const tagged = (name: string, type: string, body: Layout.Layout<Uint8Array>): Wire.Wire<Tagged> =>
  Wire.make(name, sequence(header(type), struct({ body })))

/** An expanded Ed25519 secret key, as in `ed25519_master_id_secret_key` and `hs_ed25519_secret_key`. */
export const Ed25519SecretFile: Wire.Wire<Tagged> = tagged("Ed25519SecretFile", "ed25519v1-secret", bytes(64))

/** An Ed25519 public key, as in `ed25519_master_id_public_key` and `hs_ed25519_public_key`. */
export const Ed25519PublicFile: Wire.Wire<Tagged> = tagged("Ed25519PublicFile", "ed25519v1-public", bytes(32))

/** An Ed25519 certificate, as in `ed25519_signing_cert`. */
export const Ed25519CertificateFile: Wire.Wire<Tagged> = tagged(
  "Ed25519CertificateFile",
  "ed25519v1-cert",
  rest,
)

/** An X25519 key pair, as in `secret_onion_key_ntor`, whose tag is `onion`. */
export const NtorKeyFile: Wire.Wire<{
  readonly tag: string
  readonly secret: Uint8Array
  readonly publicKey: Uint8Array
}> = Wire.make(
  "NtorKeyFile",
  sequence(header("c25519v1"), struct({ secret: bytes(32), publicKey: bytes(32) })),
)

const PEM_BEGIN = "-----BEGIN RSA PRIVATE KEY-----"
const PEM_END = "-----END RSA PRIVATE KEY-----"

const readPem = (file: Uint8Array): Uint8Array => {
  // C tor writes a NUL after the last line.
  const text = decodeTextFile(file).replace("\0", "").trim()
  if (!text.startsWith(PEM_BEGIN) || !text.endsWith(PEM_END))
    return reject("is not an RSA PRIVATE KEY in PEM")
  const body = text.slice(PEM_BEGIN.length, -PEM_END.length).replace(/\s/g, "")
  return Base64.decode(body) ?? reject("is encrypted, or not base64")
}

const writePem = (der: Uint8Array): Uint8Array =>
  Bytes.fromLatin1([PEM_BEGIN, ...(Base64.padded(der).match(/.{1,64}/g) ?? []), PEM_END, ""].join("\n"))

/** The PKCS#1 DER of an RSA key in PEM, as in `secret_id_key` and `secret_onion_key`. */
export const RsaPrivateKeyFile: Wire.Wire<Uint8Array> = Wire.make(
  "RsaPrivateKeyFile",
  map(rest, () => bytesType(0, Infinity), readPem, writePem),
)
