/**
 * The link handshake, cell by cell, for both sides (tor-spec §4). The two agree on a version with VERSIONS,
 * the responder proves its identity with CERTS, and NETINFO ends it. An initiator that is a relay also proves
 * its identity, while a client stays anonymous. A responder with another identity than the one we asked for
 * is refused. `Link` frames the bytes for this machine.
 */
import * as Either from "effect/Either"
import * as Address from "../../spec/Address.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { Cell, CellOf } from "../../spec/Cell.ts"
import { bytesOf } from "../../spec/layout/Wire.ts"
import type { Suite } from "../crypto/Suite.ts"
import { ensure, reject, Rejection } from "../Rejection.ts"
import type { LinkTarget } from "../Target.ts"
import { cellFormat } from "./Framing.ts"
import * as LinkAuth from "./LinkAuth.ts"
import * as LinkCertificates from "./LinkCertificates.ts"

/** The link versions that we speak. */
export const VERSIONS: ReadonlyArray<number> = [3, 4, 5]

/** A real handshake has four cells; the rest is room for VPADDING. */
const MAX_CELLS = 32

/** What a relay says of itself. */
export interface RelaySide {
  readonly credentials: LinkCertificates.Credentials
  readonly addresses: ReadonlyArray<string>
}

/** What is fixed before the first cell. */
export type Setup = {
  readonly suite: Suite
  readonly tls: LinkAuth.TlsSession
  readonly peerAddress: string | undefined
  /** 32 random bytes: the responder's challenge, or the initiator's nonce. */
  readonly random: Uint8Array
  readonly versions?: ReadonlyArray<number> | undefined
} & (
  | {
      readonly role: "initiator"
      readonly expected: Pick<LinkTarget, "rsaIdentity" | "ed25519Identity">
      /** A client has none, and stays anonymous. */
      readonly relay?: RelaySide | undefined
    }
  | { readonly role: "responder"; readonly relay: RelaySide }
)

type Stage =
  | { readonly _tag: "AwaitVersions" }
  // The initiator's stages.
  | { readonly _tag: "AwaitCerts" }
  | { readonly _tag: "AwaitChallenge"; readonly certs: CellOf<"Certs"> }
  | {
      readonly _tag: "AwaitResponderNetinfo"
      readonly certs: CellOf<"Certs">
      readonly methods: ReadonlyArray<number>
      readonly responderCells: ReadonlyArray<Uint8Array>
    }
  // The responder's stages.
  | { readonly _tag: "AwaitCertsOrNetinfo" }
  | { readonly _tag: "AwaitAuthenticate"; readonly claim: LinkCertificates.Claim }
  | { readonly _tag: "AwaitInitiatorNetinfo"; readonly peer: LinkCertificates.Proved }

/** A handshake under way. */
export interface Handshake {
  readonly setup: Setup
  readonly stage: Stage
  /** 3 until one is agreed, because the first cells have 2-byte circuit ids. */
  readonly version: number
  /** The cells so far, which AUTHENTICATE signs. A responder's NETINFO is not among them. */
  readonly sent: ReadonlyArray<Uint8Array>
  readonly received: ReadonlyArray<Uint8Array>
}

/** What a finished handshake has shown. */
export interface Established {
  /** On version 3, encode cells with `NarrowCell`, and on later ones with `Cell`. */
  readonly version: number
  /** `undefined` when the peer is a client. */
  readonly peer: LinkCertificates.Proved | undefined
  /** The addresses that the peer calls its own (§5.3.1). */
  readonly peerAddresses: ReadonlyArray<string>
  /** Our clock minus the peer's, in ms, if it told the time. */
  readonly clockOffset: number | undefined
}

/** The handshake or its result, and the cells to send. */
export type Progress = { readonly send: ReadonlyArray<Uint8Array> } & (
  { readonly next: Handshake; readonly established?: undefined } | { readonly established: Established }
)

const encode = (version: number, cell: Cell): Uint8Array => bytesOf(cellFormat(version), cell)

const versionsCell = (setup: Setup): Uint8Array =>
  encode(3, { _tag: "Versions", versions: setup.versions ?? VERSIONS })

const netinfoAddress = (address: string): CellOf<"Netinfo">["yourAddress"] => ({
  _tag: Address.isIpv4(address) ? "Ipv4" : "Ipv6",
  address,
})

/** A client tells neither its time nor its address (§4.5). */
const netinfoCell = ({ peerAddress, relay }: Setup, version: number, now: number): Uint8Array =>
  encode(version, {
    _tag: "Netinfo",
    time: relay ? Math.floor(now / 1000) : 0,
    yourAddress: netinfoAddress(peerAddress ?? "0.0.0.0"),
    myAddresses: relay?.addresses.map(netinfoAddress) ?? [],
  })

const established = (
  version: number,
  peer: Established["peer"],
  netinfo: CellOf<"Netinfo">,
  now: number,
): Established => ({
  version,
  peer,
  peerAddresses: netinfo.myAddresses.flatMap((entry) => (entry._tag === "Unknown" ? [] : [entry.address])),
  clockOffset: netinfo.time === 0 ? undefined : now - netinfo.time * 1000,
})

/** The initiator speaks first. */
export const start = (setup: Setup): Handshake => ({
  setup,
  stage: { _tag: "AwaitVersions" },
  version: 3,
  sent: setup.role === "initiator" ? [versionsCell(setup)] : [],
  received: [],
})

type Result = Either.Either<Progress, Rejection>

const onVersions = (handshake: Handshake, offered: ReadonlyArray<number>, now: number): Result => {
  const { setup } = handshake
  const version = Math.max(...(setup.versions ?? VERSIONS).filter((ours) => offered.includes(ours)))
  if (version < 3) return reject("there is no link version in common")
  if (setup.role === "initiator")
    return Either.right({ next: { ...handshake, version, stage: { _tag: "AwaitCerts" } }, send: [] })
  const sent = [
    versionsCell(setup),
    encode(version, { _tag: "Certs", certificates: setup.relay.credentials.asResponder }),
    encode(version, { _tag: "AuthChallenge", challenge: setup.random, methods: [LinkAuth.METHOD] }),
  ]
  return Either.right({
    next: { ...handshake, version, sent, stage: { _tag: "AwaitCertsOrNetinfo" } },
    send: [...sent, netinfoCell(setup, version, now)],
  })
}

type InitiatorSetup = Extract<Setup, { readonly role: "initiator" }>

const identify = ({ expected, suite, tls }: InitiatorSetup, certs: CellOf<"Certs">, now: number) =>
  Either.gen(function* () {
    const peer = yield* LinkCertificates.verifyResponder(suite, certs.certificates, tls.certificate, now)
    const matches = (wanted: Uint8Array | undefined, proved: Uint8Array): boolean =>
      !wanted || Bytes.equal(wanted, proved)
    yield* ensure(matches(expected.rsaIdentity, peer.rsaIdentity), "the relay proved another RSA identity")
    yield* ensure(
      matches(expected.ed25519Identity, peer.ed25519Identity),
      "the relay proved another Ed25519 identity",
    )
    return peer
  })

/** The chain is checked only now, so that NETINFO's time can tell an expired relay from a wrong clock of ours. */
const onResponderNetinfo = (
  { sent, version }: Handshake,
  setup: InitiatorSetup,
  { certs, methods, responderCells }: Extract<Stage, { readonly _tag: "AwaitResponderNetinfo" }>,
  netinfo: CellOf<"Netinfo">,
  now: number,
): Result =>
  Either.gen(function* () {
    const peer = yield* Either.mapLeft(identify(setup, certs, now), ({ clockOffset, message }) => {
      const ourClock =
        clockOffset !== undefined && Either.isRight(identify(setup, certs, netinfo.time * 1000))
      return new Rejection(
        ourClock && netinfo.time > 0 ? { message, clockOffset: now - netinfo.time * 1000 } : { message },
      )
    })
    const send: Array<Uint8Array> = []
    if (setup.relay) {
      yield* ensure(
        methods.includes(LinkAuth.METHOD),
        "the relay offers no authentication method that we have",
      )
      const { asInitiator, authKey, own } = setup.relay.credentials
      const certsCell = encode(version, { _tag: "Certs", certificates: asInitiator })
      const transcript = {
        initiator: own,
        responder: peer,
        initiatorCells: [...sent, certsCell],
        responderCells,
        tls: setup.tls,
      }
      const authentication = LinkAuth.sign(setup.suite, transcript, authKey, setup.random.subarray(0, 24))
      send.push(certsCell, encode(version, { _tag: "Authenticate", method: LinkAuth.METHOD, authentication }))
    }
    return {
      established: established(version, peer, netinfo, now),
      send: [...send, netinfoCell(setup, version, now)],
    }
  })

/** Takes one cell, with its bytes. Any cell out of turn fails the handshake. */
export const receive = (before: Handshake, cell: Cell, bytes: Uint8Array, now: number): Result => {
  if (before.received.length >= MAX_CELLS) return reject("the handshake has too many cells")
  const handshake = { ...before, received: [...before.received, bytes] }
  const { setup, stage, version } = handshake
  const to = (next: Stage): Result => Either.right({ next: { ...handshake, stage: next }, send: [] })
  const done = (peer: Established["peer"], netinfo: CellOf<"Netinfo">): Result =>
    Either.right({ established: established(version, peer, netinfo, now), send: [] })

  if (cell._tag === "VPadding") return to(stage)
  // §4.1: a later VERSIONS is ignored.
  if (cell._tag === "Versions")
    return stage._tag === "AwaitVersions" ? onVersions(handshake, cell.versions, now) : to(stage)

  if (setup.role === "initiator") {
    if (stage._tag === "AwaitCerts" && cell._tag === "Certs")
      return to({ _tag: "AwaitChallenge", certs: cell })
    if (stage._tag === "AwaitChallenge" && cell._tag === "AuthChallenge") {
      return to({
        _tag: "AwaitResponderNetinfo",
        certs: stage.certs,
        methods: cell.methods,
        responderCells: handshake.received,
      })
    }
    if (stage._tag === "AwaitResponderNetinfo" && cell._tag === "Netinfo")
      return onResponderNetinfo(handshake, setup, stage, cell, now)
  } else {
    if (stage._tag === "AwaitCertsOrNetinfo" && cell._tag === "Netinfo") return done(undefined, cell)
    if (stage._tag === "AwaitCertsOrNetinfo" && cell._tag === "Certs") {
      const claimed = LinkCertificates.verifyInitiator(setup.suite, cell.certificates, now)
      return Either.flatMap(claimed, (claim) => to({ _tag: "AwaitAuthenticate", claim }))
    }
    if (
      stage._tag === "AwaitAuthenticate" &&
      cell._tag === "Authenticate" &&
      cell.method === LinkAuth.METHOD
    ) {
      const { authKey, peer } = stage.claim
      const responder = setup.relay.credentials.own
      const transcript = {
        initiator: peer,
        responder,
        initiatorCells: before.received,
        responderCells: before.sent,
        tls: setup.tls,
      }
      const checked = LinkAuth.verify(setup.suite, transcript, authKey, cell.authentication)
      return Either.flatMap(checked, () => to({ _tag: "AwaitInitiatorNetinfo", peer }))
    }
    if (stage._tag === "AwaitInitiatorNetinfo" && cell._tag === "Netinfo") return done(stage.peer, cell)
  }
  return reject(`a ${cell._tag} cell came out of turn (${stage._tag})`)
}
