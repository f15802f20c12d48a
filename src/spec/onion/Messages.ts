/** The bodies of the introduction and rendezvous messages (rend-spec §3 and §4). */
import * as Layout from "../layout/Layout.ts"
import * as Wire from "../layout/Wire.ts"
import { linkSpecifiers } from "../LinkSpecifier.ts"

const { byteAt, bytes, constant, counted, extensible, leaving, named, nothing, prefixed, rest } = Layout
const { sequence, struct, u16, u32, u64, u8, union, when } = Layout

/** The secret by which a rendezvous point matches a service's circuit to a client's. */
export const COOKIE_LENGTH: number = 20

const cookie = bytes(COOKIE_LENGTH)

const extension = <const Tag extends string, A>(tag: Tag, type: number, body: Layout.Group<A>) =>
  when(tag, type, sequence(constant(u8, type), prefixed(u8, extensible(body))))

const unknownExtension = when("Unknown", undefined, struct({ type: u8, body: prefixed(u8, rest) }))

/** For messages that have no extensions yet. */
const noKnownExtensions = struct({ extensions: counted(u8, unknownExtension.layout) })

/** Type 2 is Ed25519. Types 0 and 1 were for version 2 services. */
const authKey = sequence(constant(u8, 2), struct({ authKey: prefixed(u16, bytes(32)) }))

/** §3.1.1.1. */
const rateLimit = struct({
  parameters: counted(u8, struct({ type: named(u8, { RATE: 1, BURST: 2 }), value: u64 })),
})

const establishIntro = sequence(
  authKey,
  struct({
    extensions: counted(u8, union(byteAt(0), [extension("RateLimit", 1, rateLimit), unknownExtension])),
    handshakeMac: bytes(32),
    signature: prefixed(u16, bytes(64)),
  }),
)
/** A service's request that a relay be its introduction point, not yet checked (rend-spec §3.1.1). */
export interface EstablishIntro extends Layout.Type<typeof establishIntro> {}
/** A service's request that a relay be its introduction point, not yet checked (rend-spec §3.1.1). */
export const EstablishIntro: Wire.Wire<EstablishIntro> = Wire.make("EstablishIntro", establishIntro, 134)

const introEstablished = extensible(noKnownExtensions)
/** An introduction point's consent (rend-spec §3.1.3). */
export interface IntroEstablished extends Layout.Type<typeof introEstablished> {}
/** An introduction point's consent (rend-spec §3.1.3). */
export const IntroEstablished: Wire.Wire<IntroEstablished> = Wire.make("IntroEstablished", introEstablished)

const introduce = sequence(
  // Version 2 named the service's key here.
  constant(bytes(20), new Uint8Array(20)),
  authKey,
  noKnownExtensions,
  struct({ clientKey: bytes(32), encrypted: leaving(32, rest), mac: bytes(32) }),
)
/** INTRODUCE1, which the introduction point passes on unchanged as INTRODUCE2 (rend-spec §3.2.1, §3.3.2). */
export interface Introduce extends Layout.Type<typeof introduce> {}
/** INTRODUCE1, which the introduction point passes on unchanged as INTRODUCE2 (rend-spec §3.2.1, §3.3.2). */
export const Introduce: Wire.Wire<Introduce> = Wire.make("Introduce", introduce, 310)

const proofOfWork = struct({
  scheme: u8,
  nonce: bytes(16),
  effort: u32,
  seedHead: bytes(4),
  solution: bytes(16),
})
/** A client's proof of work, not yet checked (proposal 327 §3.3). */
export interface PowSolution extends Layout.Type<typeof proofOfWork> {}

const introducePayload = extensible(
  sequence(
    struct({
      cookie,
      extensions: counted(
        u8,
        union(byteAt(0), [
          extension("CongestionControlRequest", 1, nothing),
          extension("ProofOfWork", 2, proofOfWork),
          unknownExtension,
        ]),
      ),
    }),
    constant(u8, 1),
    struct({ ntorKey: prefixed(u16, bytes(32)), linkSpecifiers }),
  ),
)
/** What an introduction tells the service alone: where to meet (rend-spec §3.3). Padding may follow. */
export interface IntroducePayload extends Layout.Type<typeof introducePayload> {}
/** What an introduction tells the service alone: where to meet (rend-spec §3.3). Padding may follow. */
export const IntroducePayload: Wire.Wire<IntroducePayload> = Wire.make("IntroducePayload", introducePayload)

const introduceAck = extensible(
  sequence(
    struct({ status: named(u16, { SUCCESS: 0, UNKNOWN_SERVICE: 1, BAD_FORMAT: 2, CANNOT_RELAY: 3 }) }),
    noKnownExtensions,
  ),
)
/** Whether the introduction point passed an introduction on (rend-spec §3.2.2). */
export interface IntroduceAck extends Layout.Type<typeof introduceAck> {}
/** Whether the introduction point passed an introduction on (rend-spec §3.2.2). */
export const IntroduceAck: Wire.Wire<IntroduceAck> = Wire.make("IntroduceAck", introduceAck)

const establishRendezvous = extensible(struct({ cookie }))
/** A client's request that a relay be its rendezvous point (rend-spec §4.1). The answer has no body. */
export interface EstablishRendezvous extends Layout.Type<typeof establishRendezvous> {}
/** A client's request that a relay be its rendezvous point (rend-spec §4.1). The answer has no body. */
export const EstablishRendezvous: Wire.Wire<EstablishRendezvous> = Wire.make(
  "EstablishRendezvous",
  establishRendezvous,
)

const rendezvous1 = struct({ cookie, handshake: rest })
/** A service's arrival at the rendezvous point, which sends `handshake` on as RENDEZVOUS2 (rend-spec §4.2). */
export interface Rendezvous1 extends Layout.Type<typeof rendezvous1> {}
/** A service's arrival at the rendezvous point, which sends `handshake` on as RENDEZVOUS2 (rend-spec §4.2). */
export const Rendezvous1: Wire.Wire<Rendezvous1> = Wire.make("Rendezvous1", rendezvous1, 168)

const rendezvous2 = struct({ serviceKey: bytes(32), auth: bytes(32), padding: rest })
/** The service's half of hs-ntor (rend-spec §3.3.2). */
export interface Rendezvous2 extends Layout.Type<typeof rendezvous2> {}
/** The service's half of hs-ntor (rend-spec §3.3.2). */
export const Rendezvous2: Wire.Wire<Rendezvous2> = Wire.make("Rendezvous2", rendezvous2, 148)
