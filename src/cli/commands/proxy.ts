import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Proxy from "../../runtime/proxy/Proxy.ts"
import { TorClient } from "../../runtime/TorClient.ts"
import * as Address from "../../spec/Address.ts"
import * as Cli from "../Cli.ts"
import { bootstrap, clientOptions, flagFor, together, withStartingClient } from "../ClientOptions.ts"
import * as Output from "../Output.ts"

/** C tor has 9050. */
const DEFAULT_PORT = 9150

const config = {
  extendedErrors: Options.boolean("extended-errors").pipe(
    Options.withDescription("Tell why an onion service was not reached, with Tor's own SOCKS codes."),
  ),
  client: together(
    flagFor(
      "proxy.port",
      ["port"],
      "N",
      `The port to listen on; ${DEFAULT_PORT} by default, and 0 for any free one.`,
    ),
    flagFor("proxy.address", ["address"], "IP", "The address to listen on; 127.0.0.1 by default."),
    clientOptions,
  ),
}

/** `effect-tor proxy`. It listens before it bootstraps, so that a port in use shows at once. */
export const proxy: Cli.Subcommand = Cli.define(
  Command.make("proxy", config, (given) =>
    withStartingClient(given.client, ({ proxy: { address, port = DEFAULT_PORT, extendedErrors } = {} }) =>
      Effect.gen(function* () {
        const options = { address, port, extendedErrors: given.extendedErrors || extendedErrors }
        const endpoint = yield* Proxy.serve(yield* TorClient, options)
        yield* bootstrap
        yield* Output.line(`listening on ${Address.format(endpoint)}`)
        yield* Effect.never
      }),
    ),
  ).pipe(
    Command.withDescription(
      "Serves SOCKS 4, 4a and 5, HTTP CONNECT and plain http:// requests on one port, and prints where once it is ready. Streams with different credentials never share a circuit.",
    ),
  ),
)
