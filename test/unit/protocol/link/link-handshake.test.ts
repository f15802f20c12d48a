import * as Either from "effect/Either"
import { describe, expect, it } from "vitest"
import * as Certificates from "../../../../src/protocol/crypto/Certificates.ts"
import * as Ed25519 from "../../../../src/protocol/crypto/Ed25519.ts"
import * as Rsa from "../../../../src/protocol/crypto/Rsa.ts"
import * as X509 from "../../../../src/protocol/crypto/X509.ts"
import { cellLength } from "../../../../src/protocol/link/Framing.ts"
import * as Link from "../../../../src/protocol/link/Link.ts"
import * as LinkCertificates from "../../../../src/protocol/link/LinkCertificates.ts"
import * as Bytes from "../../../../src/spec/Bytes.ts"
import { Cell, NarrowCell } from "../../../../src/spec/Cell.ts"
import { bytesOf } from "../../../../src/spec/layout/Wire.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const DAY = 86_400_000
const now = Date.UTC(2026, 0, 1)
const rng = rngOf("link")

const makeRelay = (bits = 1024) => {
  const identity = Ed25519.fromSeed(rng(32))
  const signingKey = Ed25519.fromSeed(rng(32))
  const keys = {
    rsaIdentity: Rsa.generate(suite, rng, bits),
    ed25519Identity: identity.publicKey,
    signingKey,
    signingCertificate: Certificates.sign(identity, {
      type: "SIGNING_KEY",
      key: signingKey.publicKey,
      expires: now + 30 * DAY,
      embedSigner: true,
    }),
    tlsKey: Rsa.generate(suite, rng).publicKey,
  }
  return {
    identity,
    keys,
    credentials: LinkCertificates.issue(suite, rng, keys, now, now + DAY),
    addresses: ["192.0.2.1"],
  }
}
const [alice, bob, mallory] = [makeRelay(), makeRelay(), makeRelay()]

const session = (certificate: Uint8Array, secret = "session") => ({
  certificate,
  exportKey: (label: string, context: Uint8Array) => suite.sha256(Bytes.fromUtf8(secret + label), context),
})

/** Joins an initiator to the responder `bob`, and gives how each end came out. */
const connect = (
  { initiator = {}, responder = {}, clock = now, toResponder = (bytes) => bytes } = {} as any,
) => {
  const common = {
    suite,
    tls: session(bob.credentials.tlsCertificate),
    peerAddress: "192.0.2.9",
    random: rng(32),
  }
  const ends = [
    Link.start({ ...common, role: "initiator", expected: bob.credentials.own, ...initiator }),
    Link.start({ ...common, role: "responder", relay: bob, ...responder }),
  ]
  const outcomes: Array<any> = [undefined, undefined]
  const sent: Array<Array<Uint8Array>> = [[], []]
  for (let turn = 0; turn < 5; turn++) {
    const [from, to] = [turn % 2, 1 - (turn % 2)]
    outcomes[from] ??= ends[from][1].find(({ _tag }) => _tag === "Opened" || _tag === "Close")
    const bytes = Bytes.concat(
      ends[from][1].flatMap((action) => (action._tag === "Transmit" ? [action.bytes] : [])),
    )
    sent[from].push(bytes)
    ends[to] = Link.step(ends[to][0], {
      bytes: from === 0 ? toResponder(bytes, turn) : bytes,
      now: to === 0 ? clock : now,
    })
  }
  return {
    initiator: outcomes[0],
    responder: outcomes[1],
    fromInitiator: sent[0],
    states: ends.map(([state]) => state),
  }
}

const withChain = (
  relay,
  side: "asResponder" | "asInitiator",
  change: (chain: Array<any>) => Array<any>,
) => ({
  relay: { ...relay, credentials: { ...relay.credentials, [side]: change([...relay.credentials[side]]) } },
})
const replacing = (type: string, body: (old: Uint8Array) => Uint8Array) => (chain) =>
  chain.map((entry) => (entry.type === type ? { type, body: body(entry.body) } : entry))
const flipLast = (bytes: Uint8Array) => bytes.map((byte, at) => (at === bytes.length - 1 ? byte ^ 1 : byte))
const of = (relay, side: string, type: string) => () =>
  relay.credentials[side].find((entry) => entry.type === type).body

const expectRefusal = (outcome, problem: RegExp) => {
  expect(outcome?._tag).toBe("Close")
  expect(outcome.problem.message).toMatch(problem)
}

describe("an initiator", () => {
  it("opens on a good chain, and as a client tells neither time nor address", () => {
    const { initiator, responder, fromInitiator } = connect()
    expect(initiator.link).toMatchObject({
      version: 5,
      peer: bob.credentials.own,
      peerAddresses: ["192.0.2.1"],
      clockOffset: 0,
    })
    expect(responder.link.peer).toBeUndefined()
    expect(Either.getOrThrow(Cell.decode(fromInitiator[1]))).toMatchObject({
      _tag: "Netinfo",
      time: 0,
      myAddresses: [],
    })
  })

  it("opens without the RSA link certificate, which is optional", () => {
    expect(
      connect({ responder: withChain(bob, "asResponder", (chain) => chain.slice(1)) }).initiator._tag,
    ).toBe("Opened")
  })

  it.each([
    ["rsaIdentity", /another RSA identity/],
    ["ed25519Identity", /another Ed25519 identity/],
  ])("refuses a wrong %s, and sends nothing more", (name, problem) => {
    const { initiator, fromInitiator } = connect({
      initiator: {
        relay: alice,
        expected: { ...bob.credentials.own, [name]: mallory.credentials.own[name] },
      },
    })
    expectRefusal(initiator, problem)
    expect(fromInitiator[1]).toHaveLength(0)
  })

  it("asks no proof of an identity that it was not given, as for a bridge", () => {
    const expected = { rsaIdentity: undefined, ed25519Identity: undefined }
    expect(connect({ initiator: { expected } }).initiator.link.peer).toEqual(bob.credentials.own)
  })

  it("tells the responder its address, and hears no time from a client", () => {
    const yourAddress = (peerAddress: string | undefined) =>
      (Either.getOrThrow(Cell.decode(connect({ initiator: { peerAddress } }).fromInitiator[1])) as any)
        .yourAddress
    expect(["192.0.2.9", "2001:db8::9", undefined].map(yourAddress)).toEqual([
      { _tag: "Ipv4", address: "192.0.2.9" },
      { _tag: "Ipv6", address: "2001:db8::9" },
      { _tag: "Ipv4", address: "0.0.0.0" },
    ])
    expect(connect().responder.link.clockOffset).toBeUndefined()
  })

  it("refuses a man in the middle who passes on the real chain", () => {
    expectRefusal(
      connect({ initiator: { tls: session(mallory.credentials.tlsCertificate) } }).initiator,
      /another TLS certificate/,
    )
  })

  const refuses = (change, problem: RegExp) =>
    expectRefusal(connect({ responder: withChain(bob, "asResponder", change) }).initiator, problem)

  describe.each(["RSA_LINK", "RSA_IDENTITY", "SIGNING_KEY", "TLS_LINK", "RSA_CROSS"])(
    "refuses a %s certificate",
    (type) => {
      it("with a bad signature", () => refuses(replacing(type, flipLast), /bad signature/))
      it("of another relay", () =>
        refuses(replacing(type, of(mallory, "asResponder", type)), /bad signature|another Ed25519/))
      it("that is cut short", () =>
        refuses(
          replacing(type, (body) => body.subarray(0, 30)),
          /malformed|needs/,
        ))
      it("that comes twice", () =>
        refuses((chain) => [...chain, chain.find((entry) => entry.type === type)], /two certificates/))
    },
  )

  it.each(["RSA_IDENTITY", "SIGNING_KEY", "TLS_LINK", "RSA_CROSS"])("refuses a chain without %s", (type) =>
    refuses((chain) => chain.filter((entry) => entry.type !== type), /is missing/),
  )

  const x509 = (key, notAfter: number) =>
    X509.sign(suite, bob.keys.rsaIdentity, {
      key,
      subject: "a",
      issuer: "a",
      serial: rng(8),
      notBefore: now - 99 * DAY,
      notAfter,
    })
  const past = now - 3 * DAY
  it.each([
    ["RSA_LINK", () => x509(bob.keys.tlsKey, past)],
    ["RSA_IDENTITY", () => x509(bob.keys.rsaIdentity.publicKey, past)],
    [
      "SIGNING_KEY",
      () =>
        Certificates.sign(bob.identity, {
          type: "SIGNING_KEY",
          key: bob.keys.signingKey.publicKey,
          expires: past,
          embedSigner: true,
        }),
    ],
    [
      "TLS_LINK",
      () =>
        Certificates.sign(bob.keys.signingKey, {
          type: "TLS_LINK",
          key: suite.sha256(bob.credentials.tlsCertificate),
          expires: past,
          embedSigner: false,
        }),
    ],
    ["RSA_CROSS", () => Certificates.signCross(suite, bob.keys.rsaIdentity, bob.identity.publicKey, past)],
  ])("refuses an expired %s certificate, and does not blame its own clock", (type, body) => {
    const { initiator } = connect({ responder: withChain(bob, "asResponder", replacing(type, body)) })
    expectRefusal(initiator, /expired/)
    expect(initiator.problem.clockOffset).toBeUndefined()
  })

  it("refuses an RSA link certificate for another key", () =>
    refuses(
      replacing("RSA_LINK", () => x509(mallory.keys.tlsKey, now + DAY)),
      /another TLS key/,
    ))

  it("refuses a certificate of one type in the place of another", () =>
    refuses(replacing("TLS_LINK", of(bob, "asInitiator", "LINK_AUTH")), /has type LINK_AUTH/))

  it("refuses an RSA identity of another size", () => {
    const weak = makeRelay(768)
    const initiator = { expected: weak.credentials.own, tls: session(weak.credentials.tlsCertificate) }
    expectRefusal(connect({ initiator, responder: { relay: weak } }).initiator, /1024-bit/)
  })

  it("gives the offset when only its own clock is wrong", () => {
    const { initiator } = connect({ clock: now + 5 * DAY })
    expectRefusal(initiator, /expired/)
    expect(initiator.problem.clockOffset).toBe(5 * DAY)
  })

  it("agrees on the highest common version, and refuses if there is none", () => {
    expect(connect({ responder: { versions: [3, 4] } }).initiator.link.version).toBe(4)
    expectRefusal(
      connect({ initiator: { versions: [3] }, responder: { versions: [4] } }).responder,
      /no link version/,
    )
  })

  const feed = (state, ...cells: Array<Uint8Array>) =>
    Link.step(state, { bytes: Bytes.concat(cells), now })[1].at(-1)
  const fresh = () =>
    Link.start({
      suite,
      role: "initiator",
      expected: bob.credentials.own,
      tls: session(Bytes.empty),
      peerAddress: undefined,
      random: rng(32),
    })[0]
  const versions = bytesOf(NarrowCell, { _tag: "Versions", versions: [5] })
  const netinfo = bytesOf(Cell, {
    _tag: "Netinfo",
    time: 1,
    yourAddress: { _tag: "Ipv4", address: "192.0.2.1" },
    myAddresses: [],
  })

  const { asInitiator, asResponder } = bob.credentials
  const CELLS = {
    Certs: bytesOf(Cell, { _tag: "Certs", certificates: asResponder }),
    AuthChallenge: bytesOf(Cell, { _tag: "AuthChallenge", challenge: rng(32), methods: [1] }),
    Authenticate: bytesOf(Cell, { _tag: "Authenticate", method: 3, authentication: rng(352) }),
    Netinfo: netinfo,
    Destroy: bytesOf(Cell, { _tag: "Destroy", circuitId: 1, reason: "NONE" }),
  }
  const started = (side: object) =>
    Link.start({ suite, tls: session(bob.credentials.tlsCertificate), random: rng(32), ...side } as any)[0]
  const asClient = { role: "initiator", expected: bob.credentials.own }

  it.each(
    [
      ["an initiator", asClient, [], ["Certs"]],
      ["an initiator", asClient, ["Certs"], ["AuthChallenge"]],
      ["an initiator", asClient, ["Certs", "AuthChallenge"], ["Netinfo"]],
      ["a responder", { role: "responder", relay: alice }, [], ["Certs", "Netinfo"]],
      ["a responder", { role: "responder", relay: alice }, ["Certs"], ["Authenticate"]],
    ].map(([name, side, before, due]: any) => ({ name, side, before, due })),
  )("$name that has had $before takes no cell but $due", ({ before, due, side }) => {
    const certificates = side === asClient ? asResponder : asInitiator
    const cells = { ...CELLS, Certs: bytesOf(Cell, { _tag: "Certs", certificates }) }
    for (const kind of Object.keys(cells).filter((it) => !due.includes(it)))
      expectRefusal(feed(started(side), versions, ...[...before, kind].map((it) => cells[it])), /out of turn/)
  })

  it("takes 32 cells in a handshake, passes over padding and a second VERSIONS, and takes no 33rd", () => {
    const again = bytesOf(Cell, { _tag: "Versions", versions: [3] })
    const padding = bytesOf(Cell, { _tag: "VPadding", padding: Bytes.empty })
    const padded = (count: number) =>
      feed(
        started(asClient),
        versions,
        again,
        ...Array(count - 5).fill(padding),
        CELLS.Certs,
        CELLS.AuthChallenge,
        netinfo,
      )
    expect(padded(32)).toMatchObject({ _tag: "Deliver" })
    expectRefusal(padded(33), /too many cells/)
  })

  it("as a relay, refuses a responder that offers only authentication method 1", () =>
    expectRefusal(
      feed(started({ ...asClient, relay: alice }), versions, CELLS.Certs, CELLS.AuthChallenge, netinfo),
      /no authentication method/,
    ))

  const saying = (time: number, ...myAddresses: Array<any>) =>
    bytesOf(Cell, { _tag: "Netinfo", time, yourAddress: { _tag: "Ipv4", address: "192.0.2.1" }, myAddresses })

  it("does not blame its own clock on the word of a NETINFO that tells no time", () => {
    const old = LinkCertificates.issue(suite, rng, bob.keys, 0, DAY)
    const certs = bytesOf(Cell, { _tag: "Certs", certificates: old.asResponder })
    const offset = (time: number) => {
      const state = started({ ...asClient, tls: session(old.tlsCertificate) })
      return (feed(state, versions, certs, CELLS.AuthChallenge, saying(time)) as any).problem.clockOffset
    }
    expect([offset(0), offset(1)]).toEqual([undefined, now - 1000])
  })

  it("passes over an address of an unknown type in NETINFO", () => {
    const addresses = [
      { _tag: "Unknown", type: 9, body: rng(3) },
      { _tag: "Ipv4", address: "192.0.2.7" },
    ]
    const bytes = Bytes.concat([versions, CELLS.Certs, CELLS.AuthChallenge, saying(1, ...addresses)])
    const opened: any = Link.step(started(asClient), { bytes, now })[1].find(({ _tag }) => _tag === "Opened")
    expect(opened.link.peerAddresses).toEqual(["192.0.2.7"])
  })

  it("refuses a malformed cell during the handshake", () =>
    expectRefusal(feed(fresh(), versions, Uint8Array.of(0, 0, 0, 0, 129, 0, 1, 5)), /./))

  it("delivers the cells that came before one that closes the link, and an empty one without waiting", () => {
    const step = (...cells: Array<Uint8Array>) =>
      Link.step(connect().states[0], { bytes: Bytes.concat(cells), now })[1]
    const empty = { _tag: "VPadding", padding: Bytes.empty } as const
    expect(step(bytesOf(Cell, empty))).toEqual([{ _tag: "Deliver", cells: [empty] }])
    expect(step(CELLS.Destroy, netinfo)).toMatchObject([
      { _tag: "Deliver", cells: [{ _tag: "Destroy" }] },
      { _tag: "Close" },
    ])
  })

  it("refuses a responder that skips CERTS", () =>
    expectRefusal(feed(fresh(), versions, netinfo), /out of turn/))

  it("refuses a circuit's cell during the handshake", () =>
    expectRefusal(
      feed(fresh(), versions, bytesOf(Cell, { _tag: "Destroy", circuitId: 1, reason: "NONE" })),
      /out of turn/,
    ))

  it("refuses endless padding during the handshake", () =>
    expectRefusal(
      feed(fresh(), versions, ...Array(40).fill(bytesOf(Cell, { _tag: "VPadding", padding: Bytes.empty }))),
      /too many cells/,
    ))

  it.each(["Certs", "AuthChallenge", "Authenticate", "Netinfo"])("refuses %s on an open link", (kind) =>
    expectRefusal(feed(connect().states[0], CELLS[kind]), /after the handshake/),
  )
})

describe("a responder", () => {
  it("learns the identity of a relay that authenticates", () => {
    expect(connect({ initiator: { relay: alice } }).responder.link.peer).toEqual(alice.credentials.own)
  })

  it.each(["RSA_AUTH", "RSA_IDENTITY", "SIGNING_KEY", "LINK_AUTH", "RSA_CROSS"])(
    "refuses a bad signature on %s",
    (type) =>
      expectRefusal(
        connect({ initiator: withChain(alice, "asInitiator", replacing(type, flipLast)) }).responder,
        /bad signature/,
      ),
  )

  it("binds AUTHENTICATE to the TLS session under the specification's label", () => {
    const labels: Array<string> = []
    const tls = session(bob.credentials.tlsCertificate)
    const exportKey = (label: string, context: Uint8Array) => (
      labels.push(label),
      tls.exportKey(label, context)
    )
    connect({ initiator: { relay: alice }, responder: { tls: { ...tls, exportKey } } })
    expect(labels).toEqual(["EXPORTER FOR TOR TLS CLIENT BINDING AUTH0003"])
  })

  /** Changes what an initiator that is a relay sends: its CERTS, AUTHENTICATE and NETINFO. */
  const rewriting = (change: (cells: Array<any>) => Array<any>) => {
    const toResponder = (bytes: Uint8Array, turn: number) => {
      if (turn !== 2) return bytes
      const cells: Array<any> = []
      for (let at = 0; at < bytes.length;)
        cells.push(Either.getOrThrow(Cell.decode(bytes.subarray(at, (at += cellLength(5, bytes, at)!)))))
      return Bytes.concat(change(cells).map((cell) => bytesOf(Cell, cell)))
    }
    return connect({ initiator: { relay: alice }, toResponder }).responder
  }

  it("refuses an AUTHENTICATE that names another method, or that a cell but NETINFO follows", () => {
    expect(rewriting((cells) => cells)._tag).toBe("Opened")
    expectRefusal(
      rewriting(([certs, auth, netinfo]) => [certs, { ...auth, method: 1 }, netinfo]),
      /out of turn/,
    )
    expectRefusal(
      rewriting(([certs, auth]) => [certs, auth, auth]),
      /out of turn/,
    )
    expectRefusal(
      rewriting(([certs, auth]) => [certs, auth, certs]),
      /out of turn/,
    )
  })

  it("refuses a chain that is shown without its key", () => {
    const relay = { ...alice, credentials: { ...alice.credentials, authKey: mallory.credentials.authKey } }
    expectRefusal(connect({ initiator: { relay } }).responder, /AUTHENTICATE has a bad signature/)
  })

  it("refuses an AUTHENTICATE from another TLS session", () =>
    expectRefusal(
      connect({ initiator: { relay: alice, tls: session(bob.credentials.tlsCertificate, "other") } })
        .responder,
      /for another link/,
    ))

  it("refuses an AUTHENTICATE when a cell was slipped in before it", () => {
    const padding = bytesOf(Cell, { _tag: "VPadding", padding: Bytes.empty })
    const toResponder = (bytes, turn) => (turn === 2 ? Bytes.concat([padding, bytes]) : bytes)
    expectRefusal(connect({ initiator: { relay: alice }, toResponder }).responder, /for another link/)
  })

  it("refuses CERTS that no AUTHENTICATE follows", () => {
    const certs = bytesOf(Cell, { _tag: "Certs", certificates: alice.credentials.asInitiator })
    expectRefusal(
      connect({ toResponder: (bytes, turn) => (turn === 2 ? Bytes.concat([certs, bytes]) : bytes) })
        .responder,
      /out of turn/,
    )
  })
})
