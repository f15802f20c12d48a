/** Starts a private network of C tors on loopback, for the length of a Scope. */
import * as Effect from "effect/Effect"
import { spawn } from "node:child_process"
import { mkdirSync, readdirSync } from "node:fs"
import { join, resolve } from "node:path"
import { fileURLToPath } from "node:url"
import * as TorProcess from "../../../src/runtime/node/control/TorProcess.ts"
import { slowLine } from "../../support/forwarder.ts"
import type { RelayNode, TestNetwork, TorNode } from "./description.ts"
import { noteReady } from "./folder.ts"
import * as Keys from "./keys.ts"
import type { OriginSettings } from "./origin.ts"
import { canListen, eventually, freeRange, isRangeFree, onPath, read, run, write } from "./system.ts"
import * as Torrc from "./torrc.ts"

export { openNetwork } from "./folder.ts"

const AUTHORITIES = 3
const EXITS = 5
const IPV6_EXITS = 3
/** How many ports a network takes, from its base port on. Delayed relays listen on as many again. */
const PORTS = 50
const READY_TIMEOUT_MS = 280_000

export interface NetworkOptions {
  /** By default, a free range. */
  readonly basePort?: number | undefined
  /** One way, in ms, on every link to an ORPort. This process forwards those links. */
  readonly delay?: number | undefined
  /** Consensus parameters, over those of the public network. */
  readonly params?: Readonly<Record<string, number>> | undefined
  readonly report?: ((step: string) => void) | undefined
}

const startOrigin = (settings: OriginSettings) =>
  Effect.gen(function* () {
    const script = fileURLToPath(new URL("origin.ts", import.meta.url))
    const child = yield* Effect.acquireRelease(
      Effect.sync(() =>
        spawn(process.execPath, ["--import", "tsx", script, JSON.stringify(settings)], {
          cwd: fileURLToPath(new URL(".", import.meta.url)),
          stdio: ["pipe", "pipe", "inherit"],
        }),
      ),
      (started) => Effect.sync(() => started.kill()),
    )
    yield* Effect.async<void>((resume) => {
      child.stdout.once("data", () => resume(Effect.void))
      child.once("exit", () => resume(Effect.dieMessage("The origin did not start.")))
    })
  })

/** Waits for one stage of a network's start, and reports it. */
type Step = (what: string, attempt: Effect.Effect<unknown, unknown>) => Effect.Effect<unknown>

/** A client may ask any relay for the directory, so each must have all of it. */
const haveDirectory = (nodes: ReadonlyArray<TorNode>, relays: ReadonlyArray<RelayNode>) => {
  const count = (text: string, pattern: RegExp) => text.match(pattern)?.length ?? 0
  const hasDirectory = ({ dataDirectory }: TorNode) => {
    const consensus = read(dataDirectory, "cached-microdesc-consensus")
    const descriptors =
      read(dataDirectory, "cached-microdescs") + read(dataDirectory, "cached-microdescs.new")
    return (
      count(consensus, /^s .*Fast Guard HSDir Running Stable/gm) >= relays.length &&
      count(consensus, /^a \[::1\]/gm) >= relays.filter(({ ipv6 }) => ipv6).length &&
      new Set(descriptors.match(/^id ed25519 .*/gm)).size >= relays.length
    )
  }
  return Effect.sync(() => nodes.every(hasDirectory))
}

/** Starts every process, and gives the description and an effect that fails when a tor exits. */
const startAll = (directory: string, base: number, { delay, params }: NetworkOptions, step: Step) =>
  Effect.gen(function* () {
    const [httpPort, httpsPort, rarePort, dnsPort] = [base, base + 1, base + 2, base + 3]
    const [socksPort, obfs4Port] = [base + 4, base + 5]
    let nextPort = base + 10
    const ipv6 = yield* canListen("::1", 0)
    const obfs4proxy = onPath("obfs4proxy")
    const resolvConf = write(join(directory, "resolv.conf"), `nameserver 127.0.0.1:${dnsPort}\n`)

    const planNode = (name: string) => ({
      name,
      dataDirectory: join(directory, name),
      log: join(directory, `${name}.log`),
      controlPort: nextPort++,
    })
    const planRelay = (name: string, dualStack: boolean) => {
      const node = planNode(name)
      return {
        ...node,
        orPort: nextPort++,
        ipv6: dualStack,
        fingerprint: Keys.relayIdentity(node.dataDirectory),
      }
    }
    const plannedAuthorities = Array.from({ length: AUTHORITIES }, (_, i) => ({
      ...planRelay(`auth${i}`, false),
      dirPort: nextPort++,
    }))
    const plannedExits = Array.from({ length: EXITS }, (_, i) =>
      planRelay(`exit${i}`, ipv6 && i < IPV6_EXITS),
    )
    const listed = [...plannedAuthorities, ...plannedExits].map(({ fingerprint }) => fingerprint)
    const bandwidths = write(join(directory, "bandwidths"), Torrc.bandwidthFile(listed))
    const definition = {
      testing: true,
      fallbacks: [],
      authorities: yield* Effect.forEach(
        plannedAuthorities,
        ({ name, fingerprint, orPort, dirPort, dataDirectory }) =>
          Effect.map(Keys.authorityIdentity(dataDirectory, dirPort), (v3Identity) => ({
            nickname: name,
            fingerprint,
            endpoints: [{ address: "127.0.0.1", port: orPort }],
            v3Identity,
            dirPort,
          })),
        { concurrency: "unbounded" },
      ),
    }
    const joining = Torrc.joining(definition.authorities)
    const torrc = write(join(directory, "network.torrc"), `${joining.join("\n")}\n`)

    const { caFile, ...credentials } = yield* Keys.webCertificates(join(directory, "origin"))
    const hosts = ipv6 ? ["127.0.0.1", "::1"] : ["127.0.0.1"]
    yield* startOrigin({ hosts, httpPorts: [httpPort, rarePort], httpsPort, dnsPort, ...credentials })

    // A node that has to fetch these while the network is forming may wait a minute to try again.
    const certificates = plannedAuthorities.map((node) =>
      read(node.dataDirectory, "keys/authority_certificate"),
    )

    const deaths: Array<Effect.Effect<never>> = []
    const startNode = <N extends ReturnType<typeof planNode>>(node: N, role: Array<string>) =>
      Effect.gen(function* () {
        const { name, dataDirectory, log, controlPort } = node
        const lines = [...joining, ...Torrc.everyNode(log, ipv6), `ControlPort ${controlPort}`, ...role]
        write(join(dataDirectory, "cached-certs"), certificates.join(""))
        const file = write(join(dataDirectory, "torrc"), `${lines.join("\n")}\n`)
        const { pid, exited } = yield* Effect.orDie(TorProcess.start({ dataDirectory, torrc: { file } }))
        deaths.push(Effect.flatMap(exited, ({ message }) => Effect.dieMessage(`${name}: ${message}`)))
        return { ...node, pid }
      })
    const links = slowLine({ delay })
    const startRelay = <N extends ReturnType<typeof planRelay>>(node: N, role: Array<string>) =>
      Effect.gen(function* () {
        const { name, orPort } = node
        const listensOn = delay ? orPort + PORTS : orPort
        if (delay) yield* links.forward(listensOn, { port: orPort })
        if (delay && node.ipv6) yield* links.forward(listensOn, { host: "::1", port: orPort })
        return yield* startNode(node, [
          ...Torrc.relay(name, orPort, node.ipv6, resolvConf, listensOn),
          ...role,
        ])
      })

    const authorities = yield* Effect.forEach(plannedAuthorities, (node) =>
      startRelay(node, Torrc.authority(node.dirPort, ipv6, bandwidths, params)),
    )
    // A relay whose first upload finds no authority waits a minute before the next.
    for (const { name, log } of authorities) {
      const listening = Effect.sync(() => read(log).includes("Bootstrapped"))
      yield* Effect.raceFirst(eventually(`${name} to start`, listening), anyOf(deaths))
    }
    const exits = yield* Effect.forEach(plannedExits, (node, i) =>
      startRelay(node, Torrc.exit(i === EXITS - 1 ? [] : [rarePort], node.ipv6 ? [httpPort, httpsPort] : [])),
    )
    // The first consensus may list one relay. A client that took its vanguards from it would reach no onion service.
    yield* Effect.raceFirst(
      step("a consensus with every relay", haveDirectory(authorities, [...authorities, ...exits])),
      anyOf(deaths),
    )
    // They have been backing off since their first 404. SIGHUP has them ask again now.
    for (const { pid } of exits) process.kill(pid, "SIGHUP")

    const bridge = yield* startRelay(planRelay("bridge", false), Torrc.bridge(obfs4proxy, obfs4Port))
    const client = yield* startNode(planNode("client"), [`SocksPort ${socksPort} ExtendedErrors`])
    const [open, closed] = [join(directory, "onion/public"), join(directory, "onion/private")]
    const privateKey = Keys.admitClient(closed)
    const onion = yield* startNode(planNode("onion"), [
      "SocksPort 0",
      ...[open, closed].flatMap((service) => Torrc.onionService(service, httpPort)),
    ])

    const describe = Effect.gen(function* () {
      const line = (file: string, pattern: RegExp) =>
        eventually(
          file,
          Effect.sync(() => pattern.exec(read(file))?.[0]),
        )
      const address = yield* line(join(open, "hostname"), /\w+\.onion/)
      const privateAddress = yield* line(join(closed, "hostname"), /\w+\.onion/)
      const authDirectory = join(directory, "onion-auth")
      write(
        join(authDirectory, "private.auth_private"),
        `${privateAddress.slice(0, 56)}:descriptor:x25519:${privateKey}\n`,
      )
      const obfs4 =
        obfs4proxy &&
        (yield* line(join(bridge.dataDirectory, "pt_state/obfs4_bridgeline.txt"), /cert=\S+ iat-mode=\d/))
      const network: TestNetwork = {
        directory,
        torrc,
        definition,
        authorities,
        exits,
        rareExit: exits.at(-1)!,
        bridge: {
          ...bridge,
          plain: `127.0.0.1:${bridge.orPort} ${bridge.fingerprint}`,
          obfs4: obfs4 && `obfs4 127.0.0.1:${obfs4Port} ${bridge.fingerprint} ${obfs4}`,
          obfs4proxy,
        },
        client: { ...client, socksPort },
        onion: { ...onion, address, privateAddress, privateKey, authDirectory },
        origin: {
          http: `http://origin.test:${httpPort}`,
          https: `https://origin.test:${httpsPort}`,
          rare: `http://origin.test:${rarePort}`,
          ipv6: ipv6 ? `http://ipv6.test:${httpPort}` : undefined,
          httpPort,
          httpsPort,
          rarePort,
          ca: read(caFile),
          caFile,
        },
        resolvConf,
        dnsPort,
      }
      return network
    })
    const death = anyOf(deaths)
    return { network: yield* Effect.raceFirst(describe, death), death }
  })

const anyOf = (deaths: Array<Effect.Effect<never>>) => deaths.reduce((a, b) => Effect.raceFirst(a, b))

const untilReady = (network: TestNetwork, step: Step) =>
  Effect.gen(function* () {
    const relays = [...network.authorities, ...network.exits]
    const others = [...network.exits, network.bridge, network.client, network.onion]
    yield* step("the directory at every node", haveDirectory(others, relays))
    const proxy = `socks5h://127.0.0.1:${network.client.socksPort}`
    const fetch = (url: string) =>
      run("curl", ["-qsf", "--max-time", "10", "--noproxy", "", "--proxy", proxy, url])
    yield* step("traffic through an exit", fetch(network.origin.http))
    yield* step("traffic to the rare port", fetch(network.origin.rare))
    yield* step("traffic to an onion service", fetch(`http://${network.onion.address}/`))
  })

/** Starts a network in a new or empty folder, and returns once it carries traffic. */
export const startNetwork = (folder: string, options: NetworkOptions = {}) =>
  Effect.gen(function* () {
    const { basePort, delay, report = () => {} } = options
    const directory = resolve(folder)
    mkdirSync(directory, { recursive: true, mode: 0o700 })
    if (readdirSync(directory).length > 0) return yield* Effect.dieMessage(`${directory} is not empty.`)
    const ports = delay ? 2 * PORTS : PORTS
    const base = basePort ?? (yield* freeRange(ports))
    if (!(yield* isRangeFree(base, ports)))
      return yield* Effect.dieMessage(`Ports ${base} to ${base + ports - 1} are not all free.`)
    const step: Step = (what, attempt) =>
      Effect.tap(eventually(`${what} (logs: ${directory})`, attempt, READY_TIMEOUT_MS), () => report(what))
    const { network, death } = yield* startAll(directory, base, options, step)
    yield* Effect.raceFirst(untilReady(network, step), death)
    noteReady(network)
    return network
  })
