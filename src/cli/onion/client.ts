/** `effect-tor onion client add`, `list` and `remove`. */
import * as Args from "@effect/cli/Args"
import * as Command from "@effect/cli/Command"
import * as Options from "@effect/cli/Options"
import * as Effect from "effect/Effect"
import * as Either from "effect/Either"
import * as Option from "effect/Option"
import * as ClientNames from "../../protocol/onion/ClientNames.ts"
import * as KeyText from "../../protocol/onion/KeyText.ts"
import { InputError } from "../../runtime/errors.ts"
import { nodeSuite } from "../../runtime/node/crypto/NodeSuite.ts"
import { layerServices } from "../../runtime/node/NodeServices.ts"
import * as AuthorizedClients from "../../runtime/node/onion/AuthorizedClients.ts"
import { generateOnionClientKey } from "../../runtime/node/onion/ClientKeyPairs.ts"
import * as NamedClients from "../../runtime/node/onion/NamedClients.ts"
import * as Cli from "../Cli.ts"
import * as Output from "../Output.ts"
import * as Flags from "./Flags.ts"

const name = Args.text({ name: "name" }).pipe(
  Args.withDescription("The client's name. Its public key is in DIR/authorized_clients/NAME.auth."),
)

const whoIsAdmitted = ({ clients: { length }, isPrivate }: AuthorizedClients.Listing): string => {
  if (!isPrivate) return "The service is public."
  return `The service is private, and admits ${length === 0 ? "nobody" : length === 1 ? "1 client" : `${length} clients`}.`
}

const noteChange = (listing: AuthorizedClients.Listing): Effect.Effect<void> => {
  const problem = AuthorizedClients.problemOf(listing)
  const notes = [
    problem && Output.printable(problem.message),
    `${whoIsAdmitted(listing)} If it is running, send it a SIGHUP.`,
  ]
  return Output.note(notes.filter(Boolean).join("\n"))
}

const addGiven = (dir: string, name: string, text: string) =>
  KeyText.parsePublicKey(nodeSuite, text).pipe(
    Either.mapLeft(({ message }) => new InputError({ message: `Could not use --key: ${message}.` })),
    Effect.flatMap((key) => NamedClients.add(dir, name, KeyText.formatClientKey(key), () => Effect.void)),
  )

const addNew = (dir: string, name: string, out: string | undefined) =>
  Effect.flatMap(generateOnionClientKey, ({ privateKey: key, publicKey }) =>
    NamedClients.add(dir, name, publicKey, (address) =>
      Effect.gen(function* () {
        if (out !== undefined && out !== "-")
          return yield* Output.line(yield* NamedClients.saveCredential(out, name, { address, key }))
        yield* Output.line(KeyText.formatCredential({ address, key }))
        yield* Output.note("This private key is shown once. The client keeps it in a .auth_private file.")
      }),
    ),
  )

const add = Cli.member(
  "Admits a client, and prints its new private key. The service becomes private.",
  Command.make(
    "add",
    {
      name,
      dir: Flags.dir,
      out: Options.optional(
        Cli.option(
          "out",
          "PATH",
          "Write the private key to this .auth_private file, or to one in this folder.",
        ),
      ),
      key: Options.optional(Cli.option("key", "KEY", "Admit this public key, which the client has made.")),
    },
    ({ dir, key, name, out }) =>
      Effect.gen(function* () {
        if (Option.isSome(key) && Option.isSome(out))
          return yield* new InputError({ message: "With --key there is no private key for --out to write." })
        yield* noteChange(
          yield* Option.isSome(key)
            ? addGiven(dir, name, key.value)
            : addNew(dir, name, Option.getOrUndefined(out)),
        )
      }),
  ).pipe(Command.provide(layerServices)),
)

const list = Cli.member(
  "Prints the name and the public key of each client.",
  Command.make("list", { dir: Flags.dir }, ({ dir }) =>
    Effect.gen(function* () {
      const listing = yield* NamedClients.list(dir)
      for (const { key, name } of listing.clients)
        yield* Output.line(`${Output.printable(ClientNames.ofFile(name))}\t${key}`)
      yield* AuthorizedClients.problemOf(listing) ?? Output.note(whoIsAdmitted(listing))
    }),
  ).pipe(Command.provide(layerServices)),
)

const remove = Cli.member(
  "Revokes a client. The service stays private, even with none left.",
  Command.make("remove", { name, dir: Flags.dir }, ({ dir, name }) =>
    Effect.flatMap(NamedClients.remove(dir, name), noteChange),
  ).pipe(Command.provide(layerServices)),
)

export const client: Cli.Member = Cli.group(
  "client",
  "Adds, lists and removes the clients of a private service, offline.",
  [add, list, remove],
)
