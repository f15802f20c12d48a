import * as Effect from "effect/Effect"
import { describe, expect, it } from "vitest"
import * as ExitStreams from "../../../../src/protocol/relay/ExitStreams.ts"
import { pump } from "../../../../src/runtime/io/Connection.ts"
import { BeginFlag } from "../../../../src/spec/RelayMessage.ts"
import * as Bench from "../../../support/relay-bench.ts"
import { rngOf, suite } from "../../../support/suites.ts"

const { connect, lookedUp, policyOf, run, startRelay, twoHops, until } = Bench
const exitPolicy = policyOf("accept *:*")
const echo = Bench.listen((socket) => Effect.ignore(pump(socket, socket)))
const reasonOf = <A, E, R>(opening: Effect.Effect<A, E, R>) =>
  Effect.map(Effect.flip(opening), (error) => (error as { reason?: unknown }).reason)

describe("an exit", () => {
  it.each([true, false])("echoes 3 MB over three hops (congestion control: %s)", (congestionControl) =>
    run(
      Effect.gen(function* () {
        const path = [yield* startRelay("a"), yield* startRelay("b"), yield* startRelay("c", { exitPolicy })]
        const circuit = yield* (yield* Bench.makeClient).build(path, congestionControl)
        expect(circuit.hops[2]!.congestionControl).toBe(congestionControl)
        const stream = yield* connect(circuit, "origin.test", (yield* echo).port)
        const sent = rngOf("payload")(3_000_000)
        const digest = suite.sha256(sent)
        const [, received] = yield* Effect.all([stream.write(sent), Bench.readUpTo(stream, sent.length)], {
          concurrency: 2,
        })
        expect(suite.sha256(received)).toEqual(digest)
        circuit.close()
        yield* until(() => path.every(({ load }) => load().circuits + load().streams === 0))
      }),
    ),
  )

  it("passes on a clean end as one, and a reset as a failure", () =>
    run(
      Effect.gen(function* () {
        const { circuit } = yield* twoHops({ exitPolicy })
        const polite = yield* Bench.listen((socket) =>
          Effect.ignore(Effect.zipRight(socket.write(Uint8Array.of(7)), socket.end)),
        )
        const rude = yield* Bench.listen((socket) =>
          Effect.zipRight(Effect.ignore(socket.read), socket.abort),
        )
        expect(yield* Bench.readUpTo(yield* connect(circuit, "127.0.0.1", polite.port))).toEqual(
          Uint8Array.of(7),
        )
        const stream = yield* connect(circuit, "127.0.0.1", rude.port)
        yield* stream.write(Uint8Array.of(1))
        expect(yield* reasonOf(stream.read)).toBe("CONNRESET")
      }),
    ))

  it("says why it cannot connect", () =>
    run(
      Effect.gen(function* () {
        const { circuit } = yield* twoHops({ exitPolicy })
        const { port } = yield* Effect.scoped(echo)
        expect(yield* reasonOf(connect(circuit, "127.0.0.1", port))).toBe("CONNECTREFUSED")
        expect(yield* reasonOf(connect(circuit, "nowhere.test", port))).toBe("RESOLVEFAILED")
        expect(yield* reasonOf(connect(circuit, "flaky.test", port))).toBe("RESOLVEFAILED")
      }),
    ))

  it("rejects everything by default, and looks nothing up", () =>
    run(
      Effect.gen(function* () {
        const { circuit } = yield* twoHops()
        const { port } = yield* echo
        expect(yield* reasonOf(connect(circuit, "127.0.0.1", port))).toBe("EXITPOLICY")
        expect(yield* reasonOf(connect(circuit, "unasked.test", port))).toBe("EXITPOLICY")
        expect(yield* circuit.tunnel().resolve("unasked.test")).toMatchObject([{ _tag: "PermanentError" }])
        expect(lookedUp).not.toContain("unasked.test")
      }),
    ))

  it.each([
    ["by its policy", { exitPolicy: policyOf("reject 127.0.0.0/8:*, accept *:*") }],
    ["outside a testing network", { exitPolicy, testing: false }],
  ])("refuses loopback under any name, %s", (_, options) =>
    run(
      Effect.gen(function* () {
        const { circuit } = yield* twoHops(options)
        const { port } = yield* echo
        for (const host of ["origin.test", "127.0.0.1", "::ffff:127.0.0.1"])
          expect(yield* reasonOf(connect(circuit, host, port))).toBe("EXITPOLICY")
      }),
    ),
  )

  it("is no one-hop proxy", () =>
    run(
      Effect.gen(function* () {
        const circuit = yield* (yield* Bench.makeClient).build([yield* startRelay("a", { exitPolicy })])
        expect(yield* reasonOf(connect(circuit, "127.0.0.1", (yield* echo).port))).toBe("TORPROTOCOL")
        expect(yield* reasonOf(circuit.tunnel().resolve("origin.test"))).toBe("TORPROTOCOL")
      }),
    ))

  it("resolves names and addresses, but no onion address and no private one", () =>
    run(
      Effect.gen(function* () {
        const { resolve } = (yield* twoHops({ exitPolicy })).circuit.tunnel()
        expect(yield* resolve("Both.Test")).toMatchObject([{ address: "127.0.0.1" }, { address: "::1" }])
        expect(yield* resolve("1.2.0.192.in-addr.arpa")).toMatchObject([{ name: "origin.test" }])
        expect(lookedUp.at(-1)).toBe("192.0.2.1")
        expect(yield* resolve("flaky.test")).toMatchObject([{ _tag: "TransientError" }])
        expect(yield* resolve("nowhere.test")).toMatchObject([{ _tag: "PermanentError" }])
        for (const name of ["1.0.0.10.in-addr.arpa", "secret.onion", "secret.ONION.", "a;b", "a..b"])
          expect(yield* resolve(name)).toMatchObject([{ _tag: "PermanentError" }])
        expect(lookedUp.at(-1)).toBe("nowhere.test")
      }),
    ))

  it("takes no more streams than its limit", () =>
    run(
      Effect.gen(function* () {
        const { circuit, last } = yield* twoHops({ exitPolicy, limits: { streams: 1 } })
        const open = connect(circuit, "127.0.0.1", (yield* echo).port)
        const first = yield* open
        expect(yield* reasonOf(open)).toBe("RESOURCELIMIT")
        yield* first.end
        yield* until(() => last.load().streams === 0)
        yield* open
      }),
    ))
})

describe("an exit's choice of address", () => {
  const { IPV4_NOT_OKAY, IPV6_OKAY, IPV6_PREFERRED } = BeginFlag
  const [ipv4, ipv6] = ["192.0.2.1", "2001:db8::1"]

  it.each([
    [undefined, [ipv4]],
    [IPV6_OKAY, [ipv4, ipv6]],
    [IPV6_OKAY | IPV6_PREFERRED, [ipv6, ipv4]],
    [IPV6_OKAY | IPV4_NOT_OKAY, [ipv6]],
    [IPV4_NOT_OKAY, []],
  ])("follows the flags %s", (flags, expected) =>
    expect(ExitStreams.byPreference([ipv6, ipv4], flags)).toEqual(expected),
  )

  it("takes the other family if the policy allows only that", () =>
    expect(ExitStreams.choose(policyOf("accept *6:80"), [ipv4, ipv6], 80)).toMatchObject({
      right: { address: ipv6 },
    }))

  it.each(["0.0.0.0", "::", "::ffff:0.0.0.0"])(
    "never takes %s, which sockets read as this machine",
    (address) =>
      expect(ExitStreams.choose(exitPolicy, [address], 80)).toMatchObject({ left: { reason: "EXITPOLICY" } }),
  )

  it("can leave out the relay's own addresses", () => {
    const policy = [...ExitStreams.rejectLocal([ipv4, ipv6]), ...exitPolicy]
    expect(ExitStreams.choose(policy, [ipv4, ipv6, "192.0.2.2"], 80)).toMatchObject({
      right: { address: "192.0.2.2" },
    })
  })

  it("reads reverse names", () => {
    expect(ExitStreams.reversed(`1.${"0.".repeat(23)}8.B.D.0.1.0.0.2.ip6.arpa`)).toBe(ipv6)
    for (const name of ["2.0.192.in-addr.arpa", "256.2.0.192.in-addr.arpa", "1.0.ip6.arpa", "example.org"])
      expect(ExitStreams.reversed(name)).toBeUndefined()
  })
})
