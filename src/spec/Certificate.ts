/** Tor's own certificates (cert-spec §2). `protocol/crypto/Certificates` checks and signs them. */
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"

const { bytes, constant, counted, named, prefixed, rest, sequence, struct, u16, u32, u8 } = Layout

const certificateType = named(u8, {
  SIGNING_KEY: 4,
  TLS_LINK: 5,
  LINK_AUTH: 6,
  ONION_DESCRIPTOR_SIGNING: 8,
  ONION_INTRO_AUTH: 9,
  NTOR_CROSS: 10,
  ONION_INTRO_ENCRYPTION: 11,
  FAMILY: 12,
})

/** The length counts only the data, not the type and flags between them. */
const extension = Layout.prefixed(
  Layout.offset(u16, 2),
  struct({ type: named(u8, { SIGNED_WITH_KEY: 4 }), flags: u8, data: rest }),
)

const ed25519Certificate = sequence(
  constant(u8, 1),
  struct({
    type: certificateType,
    /** Hours since the epoch. */
    expiresHour: u32,
    keyType: named(u8, { ED25519: 1, RSA_SHA256: 2, X509_SHA256: 3 }),
    certifiedKey: bytes(32),
    extensions: counted(u8, extension),
    signature: bytes(64),
  }),
)

/** An Ed25519 certificate, not yet checked (cert-spec §2.1). */
export interface Ed25519Certificate extends Layout.Type<typeof ed25519Certificate> {}
/** An Ed25519 certificate, not yet checked (cert-spec §2.1). */
export const Ed25519Certificate: Wire.Wire<Ed25519Certificate> = Wire.make(
  "Ed25519Certificate",
  ed25519Certificate,
  140,
)

const rsaCrossCertificate = struct({
  ed25519Identity: bytes(32),
  /** Hours since the epoch. */
  expiresHour: u32,
  signature: prefixed(u8, rest),
})

/** An RSA identity's statement of its Ed25519 identity, not yet checked (cert-spec §2.3). */
export interface RsaCrossCertificate extends Layout.Type<typeof rsaCrossCertificate> {}
/** An RSA identity's statement of its Ed25519 identity, not yet checked (cert-spec §2.3). */
export const RsaCrossCertificate: Wire.Wire<RsaCrossCertificate> = Wire.make(
  "RsaCrossCertificate",
  rsaCrossCertificate,
  165,
)
