/** An authority's key certificate (dir-spec §3.1). `protocol/document/KeyCertificates` checks and signs them. */
import * as Document from "./Document.ts"
import * as Table from "./Table.ts"
import * as Value from "./Value.ts"

const { first, last, once, optional } = Table

const certificate = Table.make(
  first("dir-key-certificate-version 3", {}),
  optional("dir-address", { dirAddress: Value.endpoint }),
  once("fingerprint", { fingerprint: Value.hexDigest }),
  once("dir-key-published", { published: Value.time }),
  once("dir-key-expires", { expires: Value.time }),
  once("dir-identity-key", { identityKey: Value.object("RSA PUBLIC KEY") }),
  once("dir-signing-key", { signingKey: Value.object("RSA PUBLIC KEY") }),
  // Absent before 2009. The client requires it.
  optional("dir-key-crosscert", { crossSignature: Value.object("ID SIGNATURE", "SIGNATURE") }),
  last("dir-key-certification", { signature: Value.object("SIGNATURE") }),
)

/** An authority's statement of its signing key, not yet checked. */
export interface KeyCertificate extends Table.Type<typeof certificate> {}
/** An authority's statement of its signing key, not yet checked. */
export const KeyCertificate: Document.Format<KeyCertificate> = Document.make("KeyCertificate", certificate)

/** The same lines, as a vote holds them. */
export const table: Table.Table<KeyCertificate> = certificate

/** The signature covers the document up to and including this. */
export const SIGNED_THROUGH: string = "\ndir-key-certification\n"
