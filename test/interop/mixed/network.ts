/**
 * A small network of our relays and C tors. A relay that is listed stays listed, so it has an authority of its
 * own, and shares only the origin and its DNS with the other tests.
 *
 * `ours0` and C tor's `exit` are the exits. `ours1` to `ours4`, `command` and C tor's `authority` are each fit to be
 * a guard or a middle. Ours are the only HSDirs.
 */
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import * as Logger from "effect/Logger"
import * as LogLevel from "effect/LogLevel"
import type * as Scope from "effect/Scope"
import { cpSync, mkdtempSync, readFileSync } from "node:fs"
import { join } from "node:path"
import { expect } from "vitest"
import * as ConsensusDiffs from "../../../src/protocol/document/ConsensusDiffs.ts"
import { layerResolver } from "../../../src/runtime/node/relay/NodeResolver.ts"
import * as Membership from "../../../src/runtime/relay/Membership.ts"
import { Network, type NetworkService, type TlsSocket } from "../../../src/runtime/services/Network.ts"
import { Trace, type TraceEvent } from "../../../src/runtime/services/Trace.ts"
import * as Address from "../../../src/spec/Address.ts"
import * as Bytes from "../../../src/spec/Bytes.ts"
import { startCli } from "../../support/cli.ts"
import { sha256 } from "../../support/connector.ts"
import { loopbackNetwork, loopbackServices } from "../../support/loopback.ts"
import { keysOf, policyOf } from "../../support/relay-bench.ts"
import { eventually, patternSha256, startTor, type TestNetwork } from "../network/index.ts"
import * as Keys from "../network/keys.ts"
import { freeRange, read, run, write } from "../network/system.ts"
import * as Torrc from "../network/torrc.ts"

export type MixedNetwork = Effect.Effect.Success<ReturnType<typeof startMixedNetwork>>

/** Declares a test on the network. Tests run one at a time, and each finds the relays' counts at zero. */
export type MixedTest = (
  name: string,
  body: (mixed: MixedNetwork) => Effect.Effect<unknown, unknown, Scope.Scope>,
) => void

export const SIZE = 4 * 1024 * 1024
export const CELLS = SIZE / 498
const OURS = ["ours0", "ours1", "ours2", "ours3", "ours4"]
/** C tor builds fewer conflux sets ahead where few exits offer them, and here there are two exits. */
const PARAMETERS = { cfx_low_exit_threshold: 0 }

/** One of our relays, with a count of what it has seen and a list of what it has served. */
const startOurs = (network: TestNetwork, nickname: string, bridge = false) =>
  Effect.gen(function* () {
    const seen = new Map<string, number>()
    const served: Array<string> = []
    const note = (what: string) => seen.set(what, (seen.get(what) ?? 0) + 1)
    const listeners = new Set<(event: TraceEvent) => void>()
    /** Hands each of the relay's trace events to a listener, until the Scope closes. */
    const tap = (listener: (event: TraceEvent) => void) =>
      Effect.acquireRelease(
        Effect.sync(() => listeners.add(listener)),
        () => Effect.sync(() => listeners.delete(listener)),
      )
    const trace = (event: TraceEvent) => {
      for (const listener of listeners) listener(event)
      if (event._tag === "Message") note(`${event.direction} ${event.message._tag}`)
      if (event._tag === "Cell") note(`${event.direction} ${event.cell._tag} ${event.peer ?? "client"}`)
    }
    /** Each is given what the links that the relay accepted read, before the relay takes the bytes over. */
    const readers = new Set<(socket: TlsSocket, bytes: Uint8Array | undefined) => void>()
    const overheard = (socket: TlsSocket): TlsSocket => ({
      ...socket,
      read: Effect.tap(socket.read, (bytes) => readers.forEach((reader) => reader(socket, bytes))),
    })
    const listenTls: NetworkService["listenTls"] = (at, credentials, handler) =>
      loopbackNetwork.listenTls(at, credentials, (socket) => handler(overheard(socket)))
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
    }).pipe(
      Effect.provideService(Trace, trace),
      Effect.provideService(Network, { ...loopbackNetwork, listenTls }),
      Logger.withMinimumLogLevel(LogLevel.Warning),
    )
    return { ...member, nickname, seen, served, tap, readers, count: (what: string) => seen.get(what) ?? 0 }
  })

export const fallbackTo = ({ endpoints: [first], fingerprint }: Membership.Member) =>
  `FallbackDir ${Address.format(first!)} orport=${first!.port} id=${fingerprint}`

const startRelays = (shared: TestNetwork) =>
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
      ...Torrc.authority(dirPort, shared.origin.ipv6 !== undefined, "", PARAMETERS).filter(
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

export const startMixedNetwork = (shared: TestNetwork) =>
  Effect.flatMap(
    Layer.build(Layer.merge(loopbackServices, layerResolver({ servers: [`127.0.0.1:${shared.dnsPort}`] }))),
    (context) => Effect.provide(startRelays(shared), context),
  )

/** C tor's client, held to these nicknames, which may be lists. A bridge takes the place of the guard. */
export const clientOn = (
  { network }: MixedNetwork,
  guard: string | undefined,
  middle: string,
  exit: string,
  ...lines: Array<string>
) =>
  startTor(network, [
    "SocksPort auto IPv6Traffic",
    ...(guard ? [`EntryNodes ${guard}`] : []),
    ...[`MiddleNodes ${middle}`, `ExitNodes ${exit}`],
    ...(lines.some((line) => line.startsWith("ConfluxEnabled ")) ? [] : ["ConfluxEnabled 0"]),
    ...lines,
  ])

export const curl = ({ socksPort }: { socksPort: number }, ...args: Array<string>) =>
  run("curl", ["-qsSf", "--noproxy", "", "--proxy", `socks5h://127.0.0.1:${socksPort}`, ...args])

/** Downloads and uploads `SIZE` bytes, and compares the hashes. */
export const transfer = (client: { socksPort: number; dataDirectory: string }, origin: string) =>
  Effect.gen(function* () {
    const file = join(client.dataDirectory, "payload")
    yield* curl(client, "-o", file, `${origin}/bytes/${SIZE}`)
    expect(sha256(readFileSync(file))).toBe(patternSha256(SIZE))
    expect(yield* curl(client, "--data-binary", `@${file}`, `${origin}/upload`)).toBe(
      `${patternSha256(SIZE)}\n`,
    )
  })

/** Torrc lines that keep a C tor to our relays, as an onion service or as its client. */
export const onlyOurs = ({ ours }: MixedNetwork) => [
  "ExcludeNodes authority,exit,command",
  "StrictNodes 1",
  fallbackTo(ours[1]!),
]

/** C tor's onion service for the origin, on our relays, once it has published a descriptor. Gives its URL too. */
export const startService = (mixed: MixedNetwork, ...lines: Array<string>) =>
  Effect.gen(function* () {
    const published = () =>
      mixed.ours.flatMap(({ served }) => served).filter((line) => line === "200 /tor/hs/3/publish").length
    const before = published()
    const service = yield* startTor(mixed.network, (folder) => [
      ...onlyOurs(mixed),
      ...Torrc.onionService(join(folder, "service"), mixed.network.origin.httpPort),
      ...lines,
    ])
    yield* eventually(
      "a descriptor",
      Effect.sync(() => published() > before),
    )
    return { ...service, url: `http://${read(service.dataDirectory, "service/hostname").trim()}` }
  })
