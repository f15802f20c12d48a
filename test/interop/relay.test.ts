/** Our relay among C tors. Forming their network takes a while, so the tests in mixed/ run on it too. */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Scope from "effect/Scope"
import { basename } from "node:path"
import { afterAll, beforeAll, describe, expect, it } from "vitest"
import type { Connection } from "../../src/runtime/io/Connection.ts"
import * as SocksClient from "../../src/runtime/proxy/SocksClient.ts"
import * as Address from "../../src/spec/Address.ts"
import { sha256 } from "../support/connector.ts"
import { loopbackNetwork } from "../support/loopback.ts"
import { readUpTo } from "../support/relay-bench.ts"
import {
  CELLS,
  clientOn,
  curl,
  fallbackTo,
  type MixedNetwork,
  type MixedTest,
  onlyOurs,
  SIZE,
  startMixedNetwork,
  startService,
  transfer,
} from "./mixed/network.ts"
import { describeWithTor, eventually, pattern, patternSha256, startTor } from "./network/index.ts"
import { read, run } from "./network/system.ts"

/** Each part's default export declares its tests. */
const parts = import.meta.glob<{ default: (test: MixedTest) => void }>(
  ["./mixed/*.ts", "!./mixed/network.ts"],
  { eager: true },
)

describeWithTor("our relay among C tors", (shared) => {
  const scope = Effect.runSync(Scope.make())
  let mixed: MixedNetwork
  beforeAll(
    async () => void (mixed = await Effect.runPromise(Scope.extend(startMixedNetwork(shared), scope))),
  )
  afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))

  const test: MixedTest = (name, body) =>
    it(name, async () => {
      for (const relay of [...mixed.ours, mixed.bridge]) {
        relay.seen.clear()
        relay.served.length = 0
      }
      await Effect.runPromise(Effect.scoped(body(mixed)))
    })

  const entryOf = (nickname: string) =>
    new RegExp(`^r ${nickname} .*\n(?:[^r].*\n)*`, "m").exec(
      read(mixed.authority.dataDirectory, "cached-consensus"),
    )?.[0]

  it("is listed by the authority, with its protocols, policy and IPv6 port", () => {
    expect(entryOf("ours0")).toMatch(
      /^s Exit .*Running .*V2Dir Valid\n(?:.*\n)*pr .*FlowCtrl=1-2.*\n.*\np accept 1-65535$/m,
    )
    expect(entryOf("ours1")).toMatch(/^p reject 1-65535$/m)
    if (shared.origin.ipv6)
      expect(entryOf("ours1")).toContain(`a ${Address.format(mixed.ours[1]!.endpoints[1]!)}`)
    expect(entryOf("bridge")).toBeUndefined()
  })

  test("carries 4 MB each way as guard, for a client that negotiates link padding", () =>
    Effect.gen(function* () {
      const guard = mixed.ours[1]!
      yield* transfer(
        yield* clientOn(mixed, "ours1", "authority", "exit", "ReducedConnectionPadding 1"),
        shared.origin.http,
      )
      expect(guard.count("sent Relay client")).toBeGreaterThan(CELLS)
      expect(guard.count(`sent Relay ${mixed.authority.fingerprint}`)).toBeGreaterThan(CELLS)
      expect(guard.count("received PaddingNegotiate client")).toBeGreaterThan(0)
    }))

  test("carries 4 MB each way as middle", () =>
    Effect.gen(function* () {
      yield* transfer(yield* clientOn(mixed, "authority", "ours2", "exit"), shared.origin.http)
      for (const { fingerprint } of [mixed.authority, mixed.exit])
        expect(mixed.ours[2]!.count(`sent Relay ${fingerprint}`)).toBeGreaterThan(CELLS)
    }))

  test("carries 4 MB each way as exit, under congestion control, and resolves", () =>
    Effect.gen(function* () {
      const exit = mixed.ours[0]!
      const client = yield* clientOn(mixed, "authority", "exit", "ours0")
      yield* transfer(client, shared.origin.http)
      // Fixed windows would bring one SENDME for 100 cells, and the streams' own.
      expect(exit.count("received CircuitSendme")).toBeGreaterThan(CELLS / 32)
      expect(exit.count("received StreamSendme")).toBe(0)
      const resolve = (...args: Array<string>) =>
        run("tor-resolve", ["-p", String(client.socksPort), ...args])
      expect(yield* resolve("origin.test")).toBe("127.0.0.1\n")
      expect(yield* resolve("-x", "192.0.2.1")).toBe("origin.test\n")
      yield* Effect.flip(resolve("nowhere.example"))
      if (shared.origin.ipv6)
        expect(JSON.parse(yield* curl(client, `${shared.origin.ipv6}/headers`)).localAddress).toBe("::1")
    }))

  test("stops and resumes a stream with XOFF and XON, in both directions", () =>
    Effect.gen(function* () {
      const { count } = mixed.ours[0]!
      const { socksPort } = yield* clientOn(mixed, "authority", "exit", "ours0")
      // More than the sockets on the way can hold.
      const size = 3 * SIZE
      const readAfter = (signal: string, connection: Connection) =>
        eventually(
          signal,
          Effect.sync(() => count(signal) > 0),
        ).pipe(
          Effect.zipRight(readUpTo(connection, size)),
          Effect.map((bytes) => expect(sha256(bytes)).toBe(patternSha256(size))),
        )
      const accepted = yield* Deferred.make<Connection>()
      const { port } = yield* loopbackNetwork.listen({ address: "127.0.0.1", port: 0 }, (socket) =>
        Effect.zipRight(Deferred.succeed(accepted, socket), Effect.never),
      )
      const proxy = yield* loopbackNetwork.dial({ address: "127.0.0.1", port: socksPort })
      const { connection: near } = yield* SocksClient.request(proxy, {
        command: "CONNECT",
        host: "origin.test",
        port,
      })
      const far = yield* accepted
      yield* Effect.all([far.write(pattern(size)), readAfter("received Xoff", near)], { concurrency: 2 })
      yield* Effect.all([near.write(pattern(size)), readAfter("sent Xoff", far)], { concurrency: 2 })
      expect(Math.min(count("received Xon"), count("sent Xon"))).toBeGreaterThan(0)
    }))

  test("is run by `effect-tor relay`", () =>
    Effect.gen(function* () {
      const [, fingerprint] = yield* Effect.promise(() =>
        mixed.command.line(
          /^fingerprint (\w{40})\nlistening on 127\.0\.0\.1:\d+\nlisted in the consensus\n$/,
        ),
      )
      yield* transfer(yield* clientOn(mixed, fingerprint, "ours3", "exit"), shared.origin.http)
      expect(mixed.ours[3]!.count(`sent Relay ${fingerprint}`)).toBeGreaterThan(CELLS)
    }))

  test("bootstraps C tor's client from its cache alone, and then serves it a diff", () =>
    Effect.gen(function* () {
      const { endpoints, served } = mixed.ours[4]!
      const client = yield* startTor(mixed.network, [
        fallbackTo(mixed.ours[4]!),
        `ReachableAddresses *:${endpoints[0]!.port}`,
      ])
      for (const kind of [/^200 .*consensus-microdesc/, /^200 \/tor\/keys\//, /^200 \/tor\/micro\/d\//])
        expect(served).toContainEqual(expect.stringMatching(kind))
      const validAfter = () =>
        /^valid-after .*/m.exec(read(client.dataDirectory, "cached-microdesc-consensus"))![0]
      const first = validAfter()
      yield* eventually(
        "a later consensus",
        Effect.sync(() => validAfter() > first),
      )
      expect(served.filter((line) => /^200 .*consensus/.test(line)).at(-1)).toMatch(/ diff$/)
    }))

  test("is a bridge that serves its own descriptor and looks like a client to the next hop", () =>
    Effect.gen(function* () {
      const { bridge, ours } = mixed
      const line = `Bridge ${Address.format(bridge.endpoints.at(-1)!)} ${bridge.fingerprint}`
      yield* transfer(
        yield* clientOn(mixed, undefined, "ours3", "exit", "UseBridges 1", line),
        shared.origin.http,
      )
      expect(bridge.served).toContain("200 /tor/server/authority")
      expect(ours[3]!.count("sent Relay client")).toBeGreaterThan(CELLS)
      expect(ours[3]!.count(`sent Relay ${bridge.fingerprint}`)).toBe(0)
    }))

  test("is HSDir, introduction point and rendezvous point for C tor's service and client", () =>
    Effect.gen(function* () {
      const { url: origin } = yield* startService(mixed, "HiddenServiceEnableIntroDoSDefense 1")
      const served = () => mixed.ours.flatMap((relay) => relay.served)
      const client = yield* startTor(mixed.network, onlyOurs(mixed))
      yield* eventually("the service", curl(client, "--max-time", "20", origin))
      yield* transfer(client, origin)
      expect(served()).toContainEqual(expect.stringMatching(/^200 \/tor\/hs\/3\/.{43}$/))
      for (const message of [
        "IntroEstablished",
        "Introduce2",
        "IntroduceAck",
        "RendezvousEstablished",
        "Rendezvous2",
      ])
        expect(
          mixed.ours.some(({ count }) => count(`sent ${message}`) > 0),
          message,
        ).toBe(true)
      yield* eventually(
        "link padding",
        Effect.sync(() => mixed.ours.some(({ count }) => count("sent Padding client") > 0)),
      )
    }))

  for (const [file, part] of Object.entries(parts)) describe(basename(file, ".ts"), () => part.default(test))
})
