import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Effect from "effect/Effect"
import { TorClient } from "../../runtime/TorClient.ts"
import * as Address from "../../spec/Address.ts"
import * as Cli from "../Cli.ts"
import { clientOptions, withOneShotClient } from "../ClientOptions.ts"
import * as Output from "../Output.ts"

const config = {
  name: Args.text({ name: "name" }).pipe(
    Args.withDescription("A host name, or an IP address to find the name of."),
  ),
  client: clientOptions,
}

/** `effect-tor resolve`. */
export const resolve: Cli.Subcommand = Cli.define(
  Command.make("resolve", config, (given) =>
    withOneShotClient(given.client, () =>
      Effect.gen(function* () {
        const client = yield* TorClient
        const address = Address.normalize(given.name)
        const answers = yield* address ? client.reverse(address) : client.resolve(given.name)
        for (const answer of answers) yield* Output.line(Output.printable(answer))
      }),
    ),
  ).pipe(Command.withDescription("Asks an exit to resolve a name, and prints one answer a line.")),
)
