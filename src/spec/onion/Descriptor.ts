/** The three layers of an onion service's descriptor (rend-spec §2.4, §2.5). `protocol/onion/Descriptors` opens and builds them. */
import * as Either from "effect/Either"
import * as Schema from "effect/Schema"
import * as Bytes from "../Bytes.ts"
import * as Document from "../document/Document.ts"
import * as Ranges from "../document/Ranges.ts"
import * as Table from "../document/Table.ts"
import * as Value from "../document/Value.ts"
import { LinkSpecifiers } from "../LinkSpecifier.ts"

const { first, flag, last, many, once, optional, sections } = Table
const { base64, object, struct, uint } = Value

const certificate = object("ED25519 CERT")

const outer = Table.make(
  first("hs-descriptor 3", {}),
  once("descriptor-lifetime", { lifetimeMinutes: uint(720, 1) }),
  once("descriptor-signing-key-cert", { signingCertificate: certificate }),
  once("revision-counter", { revision: Value.bigUint }),
  once("superencrypted", { superencrypted: object("MESSAGE") }),
  last("signature", { signature: base64(64, "bare") }),
)
/** An onion service's descriptor as an HSDir holds it, not yet checked (rend-spec §2.4). */
export interface OnionDescriptor extends Table.Type<typeof outer> {}
/** An onion service's descriptor as an HSDir holds it, not yet checked (rend-spec §2.4). */
export const OnionDescriptor: Document.Format<OnionDescriptor> = Document.make("OnionDescriptor", outer)

const middle = Table.make(
  first("desc-auth-type x25519", {}),
  once("desc-auth-ephemeral-key", { ephemeralKey: base64(32) }),
  many(
    "auth-client",
    { clients: struct({ id: base64(8, "bare"), iv: base64(16, "bare"), cookie: base64(16, "bare") }) },
    1,
  ),
  once("encrypted", { encrypted: object("MESSAGE") }),
)
/** The layer that anyone who knows the address can read: who may read further (rend-spec §2.5.1.2). */
export interface OnionMiddleLayer extends Table.Type<typeof middle> {}
/** The layer that anyone who knows the address can read: who may read further (rend-spec §2.5.1.2). */
export const OnionMiddleLayer: Document.Format<OnionMiddleLayer> = Document.make("OnionMiddleLayer", middle)

const orReject = <A>(result: Either.Either<A, { readonly message: string }>): A =>
  Either.getOrElse(result, ({ message }) => Value.reject(message))

const linkSpecifiers = Value.map(
  base64(),
  () => Schema.typeSchema(LinkSpecifiers),
  (bytes) => orReject(LinkSpecifiers.decode(bytes)),
  (specifiers) => orReject(LinkSpecifiers.encode(specifiers)),
)

const introductionPoint = Table.make(
  first("introduction-point", { linkSpecifiers }),
  once("onion-key ntor", { ntorKey: base64(32) }),
  once("auth-key", { authCertificate: certificate }),
  once("enc-key ntor", { encryptionKey: base64(32) }),
  once("enc-key-cert", { encryptionCertificate: certificate }),
  optional("legacy-key", { legacyKey: object("RSA PUBLIC KEY") }),
  optional("legacy-key-cert", { legacyCertificate: object("CROSSCERT") }),
)
/** One introduction point of a descriptor, not yet checked (rend-spec §2.5.2.2). */
export interface OnionIntroductionPoint extends Table.Type<typeof introductionPoint> {}
/** One introduction point of a descriptor, not yet checked (rend-spec §2.5.2.2). */
export const OnionIntroductionPoint: Document.Format<OnionIntroductionPoint> = Document.make(
  "OnionIntroductionPoint",
  introductionPoint,
)

const inner = Table.make(
  first("create2-formats", { handshakeTypes: Value.list(uint(65535)) }),
  optional("intro-auth-required", { requiredAuthentication: Value.list(Value.token) }),
  flag("single-onion-service", "singleOnion"),
  // Proposal 324 §9.1.
  optional("flow-control", {
    flowControl: struct({ versions: Value.separated(",", Ranges.range(63), 1), sendmeIncrement: uint(255) }),
  }),
  // Proposal 327. Other schemes stay among the unknown lines.
  optional("pow-params v1", {
    proofOfWork: struct({ seed: base64(32), suggestedEffort: uint(2 ** 32 - 1), expires: Value.isoTime }),
  }),
  sections({ introductionPoints: introductionPoint }),
)
/** The layer that tells how to reach the service (rend-spec §2.5.2.2). */
export interface OnionInnerLayer extends Table.Type<typeof inner> {}
/** The layer that tells how to reach the service (rend-spec §2.5.2.2). */
export const OnionInnerLayer: Document.Format<OnionInnerLayer> = Document.make("OnionInnerLayer", inner)

/** Cuts an inner layer into its head, itself a layer without points, and the points, to be decoded one by one. */
export const splitInner = (
  text: Uint8Array,
): { readonly head: Uint8Array; readonly points: ReadonlyArray<Uint8Array> } => {
  const pieces = Document.split(text, () => [OnionIntroductionPoint.opening])
  const [head = text, ...points] = Array.from(pieces, ({ bytes }) => bytes)
  return { head, points }
}

const NEWLINE = 0x0a

/** A decrypted layer as a document: without its padding, and with the last newline that C tor leaves out. */
export const unpad = (plaintext: Uint8Array): Uint8Array => {
  const nul = plaintext.indexOf(0)
  const text = nul < 0 ? plaintext : plaintext.subarray(0, nul)
  return text.at(-1) === NEWLINE ? text : Bytes.concat([text, Uint8Array.of(NEWLINE)])
}
