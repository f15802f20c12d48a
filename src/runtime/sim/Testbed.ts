/** A whole simulated network, put together: the wires, the hosts, the authorities and the real relays. */
import type * as Clock from "effect/Clock"
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Fiber from "effect/Fiber"
import * as Runtime from "effect/Runtime"
import * as Scope from "effect/Scope"
import type { Suite } from "../../protocol/crypto/Suite.ts"
import * as Rng from "../../protocol/Rng.ts"
import * as Address from "../../spec/Address.ts"
import * as Bridge from "../../spec/Bridge.ts"
import * as Bytes from "../../spec/Bytes.ts"
import type { NetworkDefinition } from "../../spec/NetworkDefinition.ts"
import { InputError } from "../errors.ts"
import * as Relay from "../relay/Relay.ts"
import { Resolver } from "../relay/Resolver.ts"
import { Crypto } from "../services/Crypto.ts"
import { Entropy } from "../services/Entropy.ts"
import { Network } from "../services/Network.ts"
import { Solver } from "../services/Solver.ts"
import { memoryStorage, Storage } from "../services/Storage.ts"
import { Trace } from "../services/Trace.ts"
import * as Authorities from "./Authorities.ts"
import * as Hosts from "./Hosts.ts"
import * as Internet from "./Internet.ts"
import * as Keys from "./Keys.ts"
import type { BridgeMachine, Machine, RelayMachine } from "./Machine.ts"
import * as Misbehaviour from "./Misbehaviour.ts"
import * as Plan from "./Plan.ts"
import * as RelayEntries from "./RelayEntries.ts"
import * as SimSolver from "./SimSolver.ts"
import type { Site } from "./Site.ts"
import type { Timeline } from "./Timeline.ts"
import * as TraceEntry from "./TraceEntry.ts"
import * as VirtualClock from "./VirtualClock.ts"

const OR_PORT = 9001

/** The machines of a simulation. */
export interface Topology {
  /** What a client needs to join it. */
  readonly network: NetworkDefinition
  readonly authorities: ReadonlyArray<RelayMachine>
  /** In the order asked for, and then those that `listed` added. */
  readonly relays: ReadonlyArray<RelayMachine>
  readonly bridges: ReadonlyArray<BridgeMachine>
  /** The machine with this name, fingerprint or address. Throws an `InputError` if there is none. */
  machine(name: string): Machine
  /** A new machine for clients. It has a clock of its own, and keeps what its clients store. */
  addMachine(name?: string): Machine
  /** True simulated time, in ms since the epoch. */
  now(): number
  /** The open sockets of all machines. */
  openConnections(): number
}

/** What a program needs to run on a machine. */
export interface Environment {
  readonly context: Context.Context<Network | Entropy | Crypto | Storage>
  readonly clock: Clock.Clock
}

export interface Testbed {
  readonly topology: Topology
  /** Throws an `InputError` for a machine of another simulation. */
  readonly environment: (machine: Machine) => Environment
}

/** Runs an Effect on a machine. The fibers that it starts stay there. */
export const runOn = <A, E, R>(
  { clock, context }: Environment,
  effect: Effect.Effect<A, E, R>,
): Effect.Effect<A, E, Exclude<R, Network | Entropy | Crypto | Storage>> =>
  Effect.withClock(Effect.provide(effect, context), clock)

/** Call it on the timeline's scheduler. */
export const make = (
  timeline: Timeline,
  suite: Suite,
  solve: SimSolver.Solve,
  plan: Plan.Plan,
  hosts: ReadonlyArray<Hosts.Host>,
): Effect.Effect<Testbed, InputError, Scope.Scope> =>
  Effect.gen(function* () {
    // Each party has a generator of its own, so that one more draw by one changes nothing for the others.
    const rngOf = (label: string): Rng.Rng =>
      Rng.seeded(suite.sha256(Bytes.fromUtf8(`${plan.seed}\n${label}`)))
    const now = (): number => Math.floor(plan.startTime + timeline.now())
    const internet = Internet.make({ timeline, latency: plan.latency, rng: rngOf("wires") }, suite)
    const sites = new Set<Site>()
    const named = new Map<string, Site>()
    const environments = new Map<Machine, Environment>()
    const [runtime, scope] = [yield* Effect.runtime<never>(), yield* Effect.scope]

    const add = (name: string, addresses: ReadonlyArray<string>, boot?: Effect.Effect<void>): Site => {
      if (named.has(name)) throw new InputError({ message: `Two machines are named ${name}.` })
      const site = internet.add(name, addresses, boot)
      named.set(name, site)
      sites.add(site)
      return site
    }

    const equip = (machine: Machine): Environment => {
      const site = named.get(machine.name)
      if (site !== machine)
        throw new InputError({ message: `${machine.name} is not part of this simulation.` })
      const context = Context.make(Network, internet.networkOf(site)).pipe(
        Context.add(Entropy, { bytes: rngOf(`machine ${site.name}`) }),
        Context.add(Crypto, suite),
        Context.add(Storage, memoryStorage()),
        Context.add(Solver, SimSolver.make(solve)),
      )
      const { trace } = plan
      const nameOf = (peer: string): string => named.get(peer)?.name ?? peer
      const drift = { offset: () => site.faults.clockOffset ?? 0, slept: () => site.slept }
      return {
        context: trace
          ? Context.add(context, Trace, (event) =>
              trace(TraceEntry.record(event, timeline.now(), site.name, nameOf)),
            )
          : context,
        clock: VirtualClock.make(timeline, plan.startTime, drift),
      }
    }
    const environment = (machine: Machine): Environment =>
      environments.get(machine) ?? environments.set(machine, equip(machine)).get(machine)!

    const resolver = Hosts.resolver(hosts)
    const install = (member: RelayEntries.Member) => {
      const { fingerprint } = member.keys
      const endpoints = member.addresses.map((address) => ({ address, port: OR_PORT }))
      const start = Effect.suspend(() =>
        Relay.make({
          ...RelayEntries.relayOptions(member),
          endpoints,
          directory: directory.current,
          faults: Misbehaviour.hooks(() => site.faults),
        }).pipe(Effect.provideService(Resolver, resolver), (relay) => runOn(environment(site), relay)),
      )
      // In a fiber of the simulation's, so that it takes nothing over from the first who dials.
      let started: Fiber.RuntimeFiber<unknown> | undefined
      const boot: Effect.Effect<void> = Effect.suspend(() =>
        Effect.flatten(
          Fiber.await((started ??= Runtime.runFork(runtime, Effect.orDie(Scope.extend(start, scope))))),
        ).pipe(Effect.asVoid),
      )
      const site: Site = add(member.nickname, member.addresses, boot)
      named.set(fingerprint, site)
      site.set(member.faults)
      const machine = Object.assign(site, { fingerprint, endpoints })
      return { member, endpoints, machine, boot, isListed: () => !site.faults.unlisted }
    }

    const keys = Keys.make(suite, rngOf("keys"))
    const enrol = RelayEntries.make(keys)
    const installAll = (role: RelayEntries.Role, relays: ReadonlyArray<RelayEntries.SimulatedRelayOptions>) =>
      Either.flatMap(Either.all(relays.map((options) => enrol(role, options))), (members) =>
        Plan.attempt(() => members.map(install)),
      )
    const authorities = yield* installAll("authority", plan.authorities)
    const relays = yield* installAll("relay", plan.relays)
    const bridges = yield* installAll("bridge", plan.bridges)
    const crowd = yield* installAll("relay", RelayEntries.crowd(rngOf("crowd"), plan.crowd))
    const listed = [...authorities, ...relays, ...crowd]
    const world = { suite, now, rng: rngOf("authorities") }
    const directory: Authorities.Authorities = Authorities.make(world, keys, listed, plan.params)
    directory.current()

    for (const { boot } of [...authorities, ...relays, ...bridges]) yield* boot
    for (const host of hosts) {
      const site = yield* Plan.attempt(() => add(host.name, host.addresses))
      yield* Effect.orDie(runOn(environment(site), Hosts.serve(internet.networkOf(site), host)))
    }

    let clients = 0
    const topology: Topology = {
      network: {
        authorities: directory.authorities,
        fallbacks: listed
          .slice(authorities.length, authorities.length + plan.fallbacks)
          .map(Authorities.sourceOf),
        testing: false,
      },
      authorities: authorities.map(({ machine }) => machine),
      relays: [...relays, ...crowd].map(({ machine }) => machine),
      bridges: bridges.map(({ endpoints, machine }) =>
        Object.assign(machine, {
          line: Bridge.format({
            endpoint: endpoints[0]!,
            fingerprint: machine.fingerprint,
            transport: undefined,
          }),
        }),
      ),
      machine: (name) => {
        const site = named.get(name) ?? internet.find(Address.normalize(name) ?? "")
        if (!site) throw new InputError({ message: `The simulation has no machine ${name}.` })
        return site
      },
      addMachine: (name = `client${clients}`) => {
        const number = ++clients
        return add(name, [`198.19.${number >> 8}.${number & 255}`, `2001:db8:c::${number.toString(16)}`])
      },
      now,
      openConnections: () => Array.from(sites, (site) => site.openConnections()).reduce((a, b) => a + b),
    }
    return { topology, environment }
  })
