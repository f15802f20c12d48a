/** Our own relays on loopback, and a client that builds circuits through them by hand. */
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import * as Rsa from "../../src/protocol/crypto/Rsa.ts"
import * as ConsensusBuilder from "../../src/protocol/document/ConsensusBuilder.ts"
import * as ConsensusTrust from "../../src/protocol/document/ConsensusTrust.ts"
import * as KeyCertificates from "../../src/protocol/document/KeyCertificates.ts"
import * as DirectoryCache from "../../src/protocol/relay/DirectoryCache.ts"
import * as RelayKeys from "../../src/protocol/relay/RelayKeys.ts"
import type { HopTarget } from "../../src/protocol/Target.ts"
import * as ChannelPool from "../../src/runtime/channel/ChannelPool.ts"
import * as ClientCircuit from "../../src/runtime/circuit/ClientCircuit.ts"
import * as DirectoryHttp from "../../src/runtime/directory/DirectoryHttp.ts"
import { SocketError } from "../../src/runtime/errors.ts"
import type { Connection } from "../../src/runtime/io/Connection.ts"
import * as Relay from "../../src/runtime/relay/Relay.ts"
import { Resolver } from "../../src/runtime/relay/Resolver.ts"
import { type Handler, Network, type Socket } from "../../src/runtime/services/Network.ts"
import * as World from "../../src/runtime/services/World.ts"
import * as Bytes from "../../src/spec/Bytes.ts"
import * as ExitPolicy from "../../src/spec/document/ExitPolicy.ts"
import * as Params from "../../src/spec/document/Params.ts"
import { loopbackServices } from "./loopback.ts"
import { rngOf, suite } from "./suites.ts"

const tls = RelayKeys.generateTls(suite, rngOf("tls"))

const keys = new Map<string, RelayKeys.RelayKeys>()

export const keysOf = (name: string) => {
  if (!keys.has(name)) keys.set(name, RelayKeys.generate(suite, rngOf(name), { tls }))
  return keys.get(name)!
}

export const HOUR = 3_600_000
export const THIS_HOUR = Date.now() - (Date.now() % HOUR)

const authorityKeys = {
  identity: Rsa.generate(suite, rngOf("identity")),
  signing: Rsa.generate(suite, rngOf("signing")),
}

/** The cache after one more consensus of an authority that lists no relay. */
export const cacheOf = (
  contents: Partial<Parameters<typeof ConsensusBuilder.microdesc>[2]> = {},
  previous?: DirectoryCache.DirectoryCache,
  more: Partial<DirectoryCache.Contents> = {},
) => {
  const { validAfter: now = THIS_HOUR } = contents
  const lifetime = { published: THIS_HOUR - 1000 * HOUR, expires: THIS_HOUR + 1000 * HOUR }
  const certificate = KeyCertificates.build(suite, { ...authorityKeys, ...lifetime })
  const certificates = Either.getOrThrow(Either.all(KeyCertificates.verifyAll(suite, certificate, now)))
  const signer = { ...authorityKeys, nickname: "authority", address: "127.0.0.1", orPort: 1, dirPort: 2 }
  const times = { validAfter: now, freshUntil: now + HOUR, validUntil: now + 3 * HOUR }
  const bytes = Either.getOrThrow(
    ConsensusBuilder.microdesc(suite, [signer], { ...times, entries: [], ...contents }),
  )
  const trust = { authorities: [{ v3Identity: certificates[0]!.identity }], certificates, now }
  const consensus = Either.getOrThrow(
    ConsensusTrust.verify(suite, Either.getOrThrow(ConsensusTrust.parse(bytes)), trust),
  )
  return DirectoryCache.update(suite, previous, { consensus, certificates, microdescriptors: [], ...more })
}

export const policyOf = (text: string) => Either.getOrThrow(ExitPolicy.parse(text))

/** Every name and address that an exit has looked up. */
export const lookedUp: Array<string> = []

const NAMES: Record<string, Array<string>> = {
  "origin.test": ["127.0.0.1"],
  "both.test": ["::1", "127.0.0.1"],
}

const services = Layer.merge(
  loopbackServices,
  Layer.succeed(Resolver, {
    lookup: (name) => {
      lookedUp.push(name)
      return name === "flaky.test"
        ? Effect.fail(new SocketError({ reason: "timeout", message: "No answer." }))
        : Effect.succeed(NAMES[name] ?? [])
    },
    reverse: (address) => Effect.sync(() => (lookedUp.push(address), "origin.test")),
  }),
)

export const run = <A, E>(test: Effect.Effect<A, E, Layer.Layer.Success<typeof services> | Scope.Scope>) =>
  Effect.runPromise(Effect.provide(Effect.scoped(test), services))

export const startRelay = (nickname: string, options: Partial<Relay.Options> = {}) =>
  Relay.make({
    keys: keysOf(nickname),
    nickname,
    endpoints: [{ address: "127.0.0.1", port: 0 }],
    testing: true,
    ...options,
  })

/** A client with one link to each first hop. */
export const makeClient = Effect.gen(function* () {
  const world = yield* World.current
  const pool = yield* ChannelPool.make(world, { tend: (channel) => channel.closed })
  const build = (path: ReadonlyArray<{ target: HopTarget }>, congestionControl = true) =>
    Effect.gen(function* () {
      const [first, ...others] = path.map(({ target }) => target)
      const circuit = yield* ClientCircuit.create(world, yield* pool.get(first!), Params.defaults, first!)
      for (const target of others) yield* circuit.extend(target, { congestionControl })
      return circuit
    })
  return { world, pool, build }
})

/** A guard, one more relay with these options, and a circuit through both. */
export const twoHops = (options: Partial<Relay.Options> = {}) =>
  Effect.gen(function* () {
    const [guard, last] = [yield* startRelay("guard"), yield* startRelay("last", options)]
    const client = yield* makeClient
    const another = client.build([guard, last])
    return { guard, last, client, another, circuit: yield* another }
  })

export const listen = (handler: Handler<Socket>) =>
  Effect.flatMap(Network, (network) => network.listen({ address: "127.0.0.1", port: 0 }, handler))

export const connect = (circuit: ClientCircuit.ClientCircuit, host: string, port: number, flags?: number) =>
  Effect.flatMap(circuit.tunnel().open({ _tag: "Begin", target: { host, port }, flags }), (stream) =>
    Effect.as(stream.connected, stream.connection),
  )

export const ask = (circuit: ClientCircuit.ClientCircuit, request: Omit<DirectoryHttp.Request, "limit">) =>
  Effect.scoped(
    Effect.flatMap(circuit.tunnel().open({ _tag: "BeginDir" }), ({ connection }) =>
      DirectoryHttp.exchange(connection, { ...request, limit: 1 << 20 }),
    ),
  )

/** Reads `length` bytes, or to the end. */
export const readUpTo = <E>(connection: Connection<E>, length = Infinity) =>
  Effect.gen(function* () {
    const parts = []
    for (let size = 0, part; size < length && (part = yield* connection.read); size += part.length)
      parts.push(part)
    return Bytes.concat(parts)
  })

export const until = (condition: () => boolean) =>
  Effect.repeat(Effect.sleep(5), { until: condition }).pipe(Effect.timeout(60_000), Effect.orDie)
