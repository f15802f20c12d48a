/** Who may use a service: its authorized clients, as the options give them and as its folder keeps them. */
import * as Effect from "effect/Effect"
import * as KeyText from "../../../protocol/onion/KeyText.ts"
import * as Bytes from "../../../spec/Bytes.ts"
import type { InputError, StorageError } from "../../errors.ts"
import type { World } from "../../services/World.ts"
import * as ServiceOptions from "./ServiceOptions.ts"

/** `undefined` stands for anyone. */
export type Clients = ServiceOptions.Settings["authorizedClients"]

/** Whether a change shuts out someone who was let in. */
export const revokes = (before: Clients, after: Clients): boolean =>
  after !== undefined && (before?.some((key) => !after.some((kept) => Bytes.equal(kept, key))) ?? true)

/** Stores the clients, if the service has a folder. */
export const store = (
  { access }: ServiceOptions.Settings,
  clients: Clients,
): Effect.Effect<void, InputError | StorageError> =>
  access?.save(clients?.map(KeyText.formatClientKey)) ?? Effect.void

/**
 * The authorized clients at the start. Those in the options are used and stored. If the options name none,
 * the stored ones are used.
 */
export const first = (
  world: World,
  settings: ServiceOptions.Settings,
): Effect.Effect<Clients, InputError | StorageError> =>
  Effect.gen(function* () {
    const { access, authorizedClients, namesClients } = settings
    if (namesClients || !access)
      return yield* Effect.as(store(settings, authorizedClients), authorizedClients)
    const keys = yield* access.load
    if (keys?.length === 0)
      yield* Effect.logWarning(
        "An onion service was private and has no client left, so it admits nobody. Give it a client, or say public: true.",
      )
    return yield* ServiceOptions.resolveClients(world, keys, settings)
  })
