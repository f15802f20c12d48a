/** The simulator for Effect programs. */
import * as Context from "effect/Context"
import * as Effect from "effect/Effect"
import * as Layer from "effect/Layer"
import type * as Scope from "effect/Scope"
import type { ClientOptions } from "../../client/Options.ts"
import type { InputError, StorageError } from "../../errors.ts"
import { Http } from "../../services/Http.ts"
import type { Machine } from "../../sim/Machine.ts"
import * as Plan from "../../sim/Plan.ts"
import * as Testbed from "../../sim/Testbed.ts"
import { type ClientServices, TorClient, type TorClientService } from "../../TorClient.ts"
import { effect3Only } from "../Effect3.ts"
import { fetchOver } from "../http/NodeHttp.ts"
import { serveSite } from "../onion/site/Sites.ts"
import { known } from "../OptionNames.ts"
import * as NodeTestbed from "./NodeTestbed.ts"
import { SIMULATION_OPTIONS } from "./OptionNames.ts"

/** A simulated network and its hosts. */
export interface SimulationOptions extends NodeTestbed.Options<NodeTestbed.AnyService> {}

/** A client's options. It joins the simulated network. */
export interface SimulatedClientOptions extends ClientOptions {
  /** Where it runs. By default on a new machine. */
  readonly machine?: Machine | undefined
}

/** A running simulation. */
export interface SimulationService extends Testbed.Topology {
  /** One more client. */
  client(
    options?: SimulatedClientOptions,
  ): Effect.Effect<TorClientService, InputError | StorageError, Scope.Scope>
  /** A machine's services and its clock, to run any program there. */
  services(machine: Machine): Layer.Layer<ClientServices>
  /** Keeps simulated time still while an Effect does real work, such as reading a file. */
  pause<A, E, R>(effect: Effect.Effect<A, E, R>): Effect.Effect<A, E, R>
}

/** The simulation that a program runs in. */
export class Simulation extends Context.Tag("effect-tor/Simulation")<Simulation, SimulationService>() {}

const make = (options: SimulationOptions): Effect.Effect<SimulationService, InputError, Scope.Scope> =>
  Effect.gen(function* () {
    const testbed = yield* NodeTestbed.make(
      known<SimulationOptions>("A simulation", options, SIMULATION_OPTIONS),
    )
    const { environment, timeline, topology } = testbed
    // A program in a Scope is always waiting for something, so time never has to be asked to move.
    timeline.at(Infinity, "awaited", () => {})
    return {
      ...topology,
      client: ({ machine, network = topology.network, ...rest } = {}) =>
        Effect.flatMap(
          Effect.suspend(() => Plan.attempt(() => environment(machine ?? topology.addMachine()))),
          (there) =>
            Testbed.runOn(
              there,
              Effect.provideService(TorClient.make({ ...rest, network }), Http, { fetchOver, serveSite }),
            ),
        ),
      services: (machine) => NodeTestbed.services(testbed, machine),
      pause: (effect) => Effect.acquireUseRelease(Effect.sync(timeline.pause), () => effect, Effect.sync),
    }
  })

/**
 * A simulated network with no client. It sets the program's clock and scheduler: `Effect.sleep` is
 * virtual, and time moves on whenever every fiber waits.
 */
export const layerSimulation = (options: SimulationOptions = {}): Layer.Layer<Simulation, InputError> =>
  Layer.scoped(Simulation, make(options)).pipe(effect3Only)

/** The same with a `TorClient`, on the machine named `client`. */
export const layer = ({
  client,
  ...options
}: SimulationOptions & { readonly client?: ClientOptions | undefined } = {}): Layer.Layer<
  Simulation | TorClient,
  InputError | StorageError
> =>
  Layer.scoped(
    TorClient,
    Effect.flatMap(Simulation, (sim) =>
      Effect.flatMap(
        Plan.attempt(() => sim.addMachine("client")),
        (machine) => sim.client({ ...client, machine }),
      ),
    ),
  ).pipe(Layer.provideMerge(layerSimulation(options)), effect3Only)
