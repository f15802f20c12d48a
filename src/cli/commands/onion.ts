import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Stream from "effect/Stream"
import { TorClient } from "../../runtime/client/TorClient.ts"
import { InputError } from "../../runtime/errors.ts"
import type { SocketAddress } from "../../runtime/Network.ts"
import { openOnionDirectory } from "../../runtime/node/onion/KeyFolders.ts"
import type { OnionService } from "../../runtime/onion/OnionService.ts"
import { parseTarget } from "../../runtime/onion/ServiceOptions.ts"
import * as Cli from "../Cli.ts"
import { bootstrap, clientOptions, withStartingClient } from "../ClientOptions.ts"
import * as Output from "../Output.ts"

const STATUS_INTERVAL = 10_000

const parsePorts = (
  texts: ReadonlyArray<string>,
): Either.Either<Record<number, SocketAddress>, InputError> => {
  const refuse = (message: string) => Either.left(new InputError({ message }))
  const ports: Record<number, SocketAddress> = {}
  for (const text of texts) {
    const [, digits, to = digits] = /^(\d{1,5})(?:=(.+))?$/.exec(text) ?? []
    const [port, target] = [Number(digits), parseTarget(to ?? "")]
    if (!target || port < 1 || port > 65535)
      return refuse(`--port ${text} is not PORT, PORT=PORT, PORT=IP:PORT or PORT=unix:PATH.`)
    if (port in ports) return refuse(`--port names port ${port} twice.`)
    ports[port] = target
  }
  return texts.length > 0 ? Either.right(ports) : refuse("Say what to serve, as in --port 80=127.0.0.1:8080.")
}

/** Says the status now, and whenever the service becomes reachable or stops being so. */
const reportStatus = (service: OnionService): Effect.Effect<void> =>
  Stream.tick(STATUS_INTERVAL).pipe(
    Stream.mapEffect(() => service.status),
    Stream.changesWith((a, b) => a.reachable === b.reachable),
    Stream.runForEach(({ message }) => Output.note(message)),
  )

const hangups: Stream.Stream<void> = Stream.asyncPush((emit) => {
  const listener = (): void => void emit.single(undefined)
  return Effect.acquireRelease(
    Effect.sync(() => process.on("SIGHUP", listener)),
    () => Effect.sync(() => process.off("SIGHUP", listener)),
  )
})

/** Revoking the last client must not open the service to all. */
const reloadClients = (service: OnionService, dir: string, wasOpen: boolean): Effect.Effect<void> => {
  let isOpen = wasOpen
  return Stream.runForEach(hangups, () =>
    Effect.gen(function* () {
      const { authorizedClients } = yield* openOnionDirectory(dir, service.key)
      isOpen &&= authorizedClients === undefined
      yield* service.setAuthorizedClients(isOpen ? undefined : (authorizedClients ?? []))
      const warning =
        isOpen || authorizedClients ? "" : " With no .auth file, the next start will let anyone in."
      yield* Output.note(
        `Authorized clients: ${isOpen ? "anyone" : (authorizedClients?.length ?? 0)}.${warning}`,
      )
    }).pipe(Effect.catchAll(({ message }) => Output.note(`effect-tor: ${Output.printable(message)}`))),
  )
}

const config = {
  dir: Cli.option("dir", "DIR", "The service's folder, as C tor's HiddenServiceDir. It is made if need be."),
  ports: Options.repeated(
    Cli.option("port", "PORT=TARGET", "Forward a port to IP:PORT or unix:PATH. May be repeated."),
  ),
  client: clientOptions,
}

const serve = Command.make("serve", config, (given) =>
  Effect.flatMap(parsePorts(given.ports), (ports) =>
    withStartingClient(given.client, () =>
      Effect.gen(function* () {
        const { authorizedClients, key } = yield* openOnionDirectory(given.dir)
        const service = yield* (yield* TorClient).hostOnion({ key, authorizedClients, ports, wait: false })
        yield* Effect.forkScoped(reloadClients(service, given.dir, authorizedClients === undefined))
        yield* bootstrap
        yield* Output.progress("Publishing the onion service")
        yield* service.reachable
        yield* Output.line(service.address)
        yield* reportStatus(service)
      }),
    ),
  ),
).pipe(
  Command.withDescription(
    "Hosts an onion service, and prints its address once it can be reached. SIGHUP reads DIR/authorized_clients again.",
  ),
)

/** `effect-tor onion`. */
export const onion: Cli.Subcommand = Cli.define(
  Command.make("onion").pipe(Command.withDescription("Onion services."), Command.withSubcommands([serve])),
)
