/**
 * Our relay among C tors. A relay that is listed stays listed, so these tests form a small network of
 * their own, and share only the origin and its DNS with the others.
 */
import * as Deferred from "effect/Deferred"
import * as Effect from "effect/Effect"
import * as Exit from "effect/Exit"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import * as Scope from "effect/Scope"
import { createHash } from "node:crypto"
import { cpSync, mkdtempSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { afterAll, beforeAll, expect, it } from "vitest"
import * as ConsensusDiffs from "../../src/protocol/document/ConsensusDiffs.ts"
import type { Connection } from "../../src/runtime/io/Connection.ts"
import { layerResolver } from "../../src/runtime/node/relay/NodeResolver.ts"
import * as SocksClient from "../../src/runtime/proxy/SocksClient.ts"
import * as Membership from "../../src/runtime/relay/Membership.ts"
import { Trace, type TraceEvent } from "../../src/runtime/services/Trace.ts"
import * as Address from "../../src/spec/Address.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import { startCli } from "../support/cli.ts"
import { loopbackNetwork, loopbackServices } from "../support/loopback.ts"
import { keysOf, policyOf, readUpTo } from "../support/relay-bench.ts"
import {
  describeWithTor,
  eventually,
  pattern,
  patternSha256,
  startTor,
  type TestNetwork,
} from "./network/index.ts"
import * as Keys from "./network/keys.ts"
import { freeRange, read, run, write } from "./network/system.ts"
import * as Torrc from "./network/torrc.ts"

const SIZE = 4 * 1024 * 1024
const CELLS = SIZE / 498
const OURS = ["ours0", "ours1", "ours2", "ours3", "ours4"]

const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest("hex")

/** One of our relays, with a count of what it has seen and a list of what it has served. */
const startOurs = (network: TestNetwork, nickname: string, bridge = false) =>
  Effect.gen(function* () {
    const seen = new Map<string, number>()
    const served: Array<string> = []
    const note = (what: string) => seen.set(what, (seen.get(what) ?? 0) + 1)
    const tap = (event: TraceEvent) => {
      if (event._tag === "Message") note(`${event.direction} ${event.message._tag}`)
      if (event._tag === "Cell") note(`${event.direction} ${event.cell._tag} ${event.peer ?? "client"}`)
    }
    const addresses = network.origin.ipv6 ? ["127.0.0.1", "::1"] : ["127.0.0.1"]
    const member = yield* Membership.join(network.definition, {
      keys: keysOf(nickname),
      nickname,
      endpoints: addresses.map((address) => ({ address, port: 0 })),
      exitPolicy: policyOf(nickname === "ours0" ? "accept *:*" : ""),
      bridge,
      faults: {
        directory: ({ path }, response) =>
          Effect.sync(() => {
            const isDiff = ConsensusDiffs.isDiff(response.body ?? Bytes.empty)
            served.push(`${response.status} ${path}${isDiff ? " diff" : ""}`)
            return response
          }),
      },
    }).pipe(Effect.provideService(Trace, tap), Logger.withMinimumLogLevel(LogLevel.Warning))
    return { ...member, seen, served, count: (what: string) => seen.get(what) ?? 0 }
  })

const fallbackTo = ({ endpoints: [first], fingerprint }: Membership.Member) =>
  `FallbackDir ${Address.format(first!)} orport=${first!.port} id=${fingerprint}`

const startSmallNetwork = (shared: TestNetwork) =>
  Effect.gen(function* () {
    const directory = mkdtempSync(join(shared.directory, "relay-"))
    const base = yield* freeRange(4)
    const [orPort, dirPort] = [base, base + 1]
    const home = join(directory, "authority")
    const authority = {
      nickname: "authority",
      fingerprint: Keys.relayIdentity(home),
      endpoints: [{ address: "127.0.0.1", port: orPort }],
      v3Identity: yield* Keys.authorityIdentity(home, dirPort),
      dirPort,
    }
    const definition = { testing: true, fallbacks: [], authorities: [authority] }
    const torrc = write(join(directory, "network.torrc"), Torrc.joining([authority]).join("\n"))
    const network: TestNetwork = { ...shared, directory, definition, torrc }
    const startRelay = (keys: string, nickname: string, port: number, role: Array<string>) =>
      startTor(
        network,
        (dataDirectory) => {
          cpSync(join(keys, "keys"), join(dataDirectory, "keys"), { recursive: true })
          return [...Torrc.relay(nickname, port, false, shared.resolvConf), ...role]
        },
        { bootstrap: false },
      )
    const voter = yield* startRelay(home, "authority", orPort, [
      ...Torrc.authority(dirPort, shared.origin.ipv6 !== undefined, "").filter(
        (line) => !/^V3BandwidthsFile|VoteHSDir/.test(line),
      ),
      `TestingDirAuthVoteHSDir ${OURS.join(",")}`,
      "TestingDirAuthVoteHSDirIsStrict 1",
    ])
    const exitHome = join(directory, "exit")
    const exitFingerprint = Keys.relayIdentity(exitHome)
    const exit = yield* startRelay(exitHome, "exit", base + 2, Torrc.exit([], []))

    const command = yield* Effect.acquireRelease(
      Effect.sync(() =>
        startCli([
          ...["relay", "--network", torrc, "--data-dir", join(directory, "command")],
          ...["--or-port", "0", "--nickname", "command", "--dns-server", `127.0.0.1:${shared.dnsPort}`],
        ]),
      ),
      ({ child, done }) => Effect.promise(() => (child.kill(), done)),
    )
    const ours = yield* Effect.forEach(OURS, (nickname) => startOurs(network, nickname))
    const bridge = yield* startOurs(network, "bridge", true)
    const listsAll = (consensus: string) => consensus.match(/^s .*Running/gm)?.length === OURS.length + 3
    yield* eventually(
      "a consensus with every relay, at each of ours",
      Effect.sync(() =>
        [...ours, bridge].every((relay) =>
          listsAll(Bytes.toLatin1(relay.directory()?.consensus.bytes ?? Bytes.empty)),
        ),
      ),
      240_000,
    )
    // It has been backing off since its first 404.
    process.kill(exit.pid, "SIGHUP")
    yield* eventually(
      "that consensus at the exit",
      Effect.sync(() => listsAll(read(exit.dataDirectory, "cached-microdesc-consensus"))),
    )
    return {
      network,
      ours,
      bridge,
      command,
      authority: { ...voter, fingerprint: authority.fingerprint },
      exit: { ...exit, fingerprint: exitFingerprint },
    }
  })

describeWithTor("our relay among C tors", (shared) => {
  const scope = Effect.runSync(Scope.make())
  let small: Effect.Effect.Success<ReturnType<typeof startSmallNetwork>>

  beforeAll(async () => {
    const services = Layer.merge(
      loopbackServices,
      layerResolver({ servers: [`127.0.0.1:${shared.dnsPort}`] }),
    )
    const start = Effect.flatMap(Layer.build(services), (context) =>
      Effect.provide(startSmallNetwork(shared), context),
    )
    small = await Effect.runPromise(Scope.extend(start, scope))
  })
  afterAll(() => Effect.runPromise(Scope.close(scope, Exit.void)))

  const test = (name: string, body: () => Effect.Effect<unknown, unknown, Scope.Scope>) =>
    it(name, async () => {
      for (const relay of [...small.ours, small.bridge]) {
        relay.seen.clear()
        relay.served.length = 0
      }
      await Effect.runPromise(Effect.scoped(body()))
    })

  /** C tor's client, held to one path. A bridge takes the place of the guard. */
  const clientOn = (guard: string | undefined, middle: string, exit: string, ...lines: Array<string>) =>
    startTor(small.network, [
      "SocksPort auto IPv6Traffic",
      ...(guard ? [`EntryNodes ${guard}`] : []),
      ...[`MiddleNodes ${middle}`, `ExitNodes ${exit}`, "ConfluxEnabled 0", ...lines],
    ])

  const curl = ({ socksPort }: { socksPort: number }, ...args: Array<string>) =>
    run("curl", ["-qsSf", "--noproxy", "", "--proxy", `socks5h://127.0.0.1:${socksPort}`, ...args])

  /** Downloads and uploads `SIZE` bytes, and compares the hashes. */
  const transfer = (client: { socksPort: number; dataDirectory: string }, origin = shared.origin.http) =>
    Effect.gen(function* () {
      const file = join(client.dataDirectory, "payload")
      yield* curl(client, "-o", file, `${origin}/bytes/${SIZE}`)
      expect(sha256(readFileSync(file))).toBe(patternSha256(SIZE))
      expect(yield* curl(client, "--data-binary", `@${file}`, `${origin}/upload`)).toBe(
        `${patternSha256(SIZE)}\n`,
      )
    })

  const entryOf = (nickname: string) =>
    new RegExp(`^r ${nickname} .*\n(?:[^r].*\n)*`, "m").exec(
      read(small.authority.dataDirectory, "cached-consensus"),
    )?.[0]

  it("is listed by the authority, with its protocols, policy and IPv6 port", () => {
    expect(entryOf("ours0")).toMatch(
      /^s Exit .*Running .*V2Dir Valid\n(?:.*\n)*pr .*FlowCtrl=1-2.*\n.*\np accept 1-65535$/m,
    )
    expect(entryOf("ours1")).toMatch(/^p reject 1-65535$/m)
    if (shared.origin.ipv6)
      expect(entryOf("ours1")).toContain(`a ${Address.format(small.ours[1]!.endpoints[1]!)}`)
    expect(entryOf("bridge")).toBeUndefined()
  })

  test("carries 4 MB each way as guard, for a client that negotiates link padding", () =>
    Effect.gen(function* () {
      const guard = small.ours[1]!
      yield* transfer(yield* clientOn("ours1", "authority", "exit", "ReducedConnectionPadding 1"))
      expect(guard.count("sent Relay client")).toBeGreaterThan(CELLS)
      expect(guard.count(`sent Relay ${small.authority.fingerprint}`)).toBeGreaterThan(CELLS)
      expect(guard.count("received PaddingNegotiate client")).toBeGreaterThan(0)
    }))

  test("carries 4 MB each way as middle", () =>
    Effect.gen(function* () {
      yield* transfer(yield* clientOn("authority", "ours2", "exit"))
      for (const { fingerprint } of [small.authority, small.exit])
        expect(small.ours[2]!.count(`sent Relay ${fingerprint}`)).toBeGreaterThan(CELLS)
    }))

  test("carries 4 MB each way as exit, under congestion control, and resolves", () =>
    Effect.gen(function* () {
      const exit = small.ours[0]!
      const client = yield* clientOn("authority", "exit", "ours0")
      yield* transfer(client)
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
      const { count } = small.ours[0]!
      const { socksPort } = yield* clientOn("authority", "exit", "ours0")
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
        small.command.line(
          /^fingerprint (\w{40})\nlistening on 127\.0\.0\.1:\d+\nlisted in the consensus\n$/,
        ),
      )
      yield* transfer(yield* clientOn(fingerprint, "ours3", "exit"))
      expect(small.ours[3]!.count(`sent Relay ${fingerprint}`)).toBeGreaterThan(CELLS)
    }))

  test("bootstraps C tor's client from its cache alone, and then serves it a diff", () =>
    Effect.gen(function* () {
      const { endpoints, served } = small.ours[4]!
      const client = yield* startTor(small.network, [
        fallbackTo(small.ours[4]!),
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
      const { bridge, ours } = small
      const line = `Bridge ${Address.format(bridge.endpoints.at(-1)!)} ${bridge.fingerprint}`
      yield* transfer(yield* clientOn(undefined, "ours3", "exit", "UseBridges 1", line))
      expect(bridge.served).toContain("200 /tor/server/authority")
      expect(ours[3]!.count("sent Relay client")).toBeGreaterThan(CELLS)
      expect(ours[3]!.count(`sent Relay ${bridge.fingerprint}`)).toBe(0)
    }))

  test("is HSDir, introduction point and rendezvous point for C tor's service and client", () =>
    Effect.gen(function* () {
      const onlyOurs = ["ExcludeNodes authority,exit,command", "StrictNodes 1", fallbackTo(small.ours[1]!)]
      const service = yield* startTor(small.network, (folder) => [
        ...onlyOurs,
        ...Torrc.onionService(join(folder, "service"), shared.origin.httpPort),
        "HiddenServiceEnableIntroDoSDefense 1",
      ])
      const served = () => small.ours.flatMap((relay) => relay.served)
      yield* eventually(
        "a descriptor",
        Effect.sync(() => served().includes("200 /tor/hs/3/publish")),
      )
      const client = yield* startTor(small.network, onlyOurs)
      const origin = `http://${read(service.dataDirectory, "service/hostname").trim()}`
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
          small.ours.some(({ count }) => count(`sent ${message}`) > 0),
          message,
        ).toBe(true)
      yield* eventually(
        "link padding",
        Effect.sync(() => small.ours.some(({ count }) => count("sent Padding client") > 0)),
      )
    }))
})
