/** The messages of the circuit and link handshakes. */
import * as Bytes from "./Bytes.ts"
import * as Layout from "./layout/Layout.ts"
import * as Wire from "./layout/Wire.ts"

const { byteAt, bytes, constant, counted, extensible, leaving, nothing, prefixed, repeated, rest } = Layout
const { sequence, struct, u8, union, when } = Layout

const ntorRequest = extensible(struct({ rsaIdentity: bytes(20), ntorKey: bytes(32), clientKey: bytes(32) }))
/** The client's half of ntor (tor-spec §5.1.4). */
export interface NtorRequest extends Layout.Type<typeof ntorRequest> {}
/** The client's half of ntor (tor-spec §5.1.4). */
export const NtorRequest: Wire.Wire<NtorRequest> = Wire.make("NtorRequest", ntorRequest, 84)

const ntorReply = extensible(struct({ serverKey: bytes(32), auth: bytes(32) }))
/** The relay's half of ntor. */
export interface NtorReply extends Layout.Type<typeof ntorReply> {}
/** The relay's half of ntor. */
export const NtorReply: Wire.Wire<NtorReply> = Wire.make("NtorReply", ntorReply)

const ntorV3Request = struct({
  ed25519Identity: bytes(32),
  ntorKey: bytes(32),
  clientKey: bytes(32),
  encrypted: leaving(32, rest),
  mac: bytes(32),
})
/** The client's half of ntor-v3 (proposal 332). */
export interface NtorV3Request extends Layout.Type<typeof ntorV3Request> {}
/** The client's half of ntor-v3 (proposal 332). */
export const NtorV3Request: Wire.Wire<NtorV3Request> = Wire.make("NtorV3Request", ntorV3Request)

const ntorV3Reply = struct({ serverKey: bytes(32), auth: bytes(32), encrypted: rest })
/** The relay's half of ntor-v3. */
export interface NtorV3Reply extends Layout.Type<typeof ntorV3Reply> {}
/** The relay's half of ntor-v3. */
export const NtorV3Reply: Wire.Wire<NtorV3Reply> = Wire.make("NtorV3Reply", ntorV3Reply)

const extension = union(byteAt(0), [
  when("CongestionControlRequest", 1, sequence(constant(u8, 1), prefixed(u8, extensible(nothing)))),
  when(
    "CongestionControlReply",
    2,
    sequence(constant(u8, 2), prefixed(u8, extensible(struct({ sendmeIncrement: u8 })))),
  ),
  // Proposal 346: subprotocol versions to turn on. A protocol's number is its place in tor-spec §9.
  when(
    "SubprotocolRequest",
    3,
    sequence(
      constant(u8, 3),
      struct({ requests: prefixed(u8, repeated(struct({ protocol: u8, version: u8 }))) }),
    ),
  ),
  when("Unknown", undefined, struct({ type: u8, body: prefixed(u8, rest) })),
])
/** What the two sides of ntor-v3 negotiate. */
export type CircuitExtension = Layout.Type<typeof extension>
/** The message inside ntor-v3. C tor puts a count first, which proposal 332 does not show. */
export const CircuitExtensions: Wire.Wire<ReadonlyArray<CircuitExtension>> = Wire.make(
  "CircuitExtensions",
  counted(u8, extension),
)

const linkAuthentication = sequence(
  constant(bytes(8), Bytes.fromUtf8("AUTH0003")),
  struct({
    initiatorRsa: bytes(32),
    responderRsa: bytes(32),
    initiatorEd25519: bytes(32),
    responderEd25519: bytes(32),
    responderLog: bytes(32),
    initiatorLog: bytes(32),
    tlsCertificate: bytes(32),
    tlsSecret: bytes(32),
    /** 24 random bytes; a later version may add more. */
    random: leaving(
      64,
      Layout.refine(
        rest,
        (random) => random.length >= 24,
        "is too short",
        (fc) => fc.uint8Array({ minLength: 24 }),
      ),
    ),
    signature: bytes(64),
  }),
)
/** The body of an AUTHENTICATE cell of method 3 (tor-spec §4.4.2). */
export interface LinkAuthentication extends Layout.Type<typeof linkAuthentication> {}
/** The body of an AUTHENTICATE cell of method 3 (tor-spec §4.4.2). */
export const LinkAuthentication: Wire.Wire<LinkAuthentication> = Wire.make(
  "LinkAuthentication",
  linkAuthentication,
  352,
)
