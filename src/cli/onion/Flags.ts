/** The options that several `onion` commands have. */
import * as Options from "@effect/cli/Options"
import * as Cli from "../Cli.ts"

const FOLDER = "The service's folder, as C tor's HiddenServiceDir."

export const dir: Options.Options<string> = Cli.option("dir", "DIR", FOLDER)

export const newDir: Options.Options<string> = Cli.option("dir", "DIR", `${FOLDER} It is made if need be.`)

export const nonAnonymous: Options.Options<boolean> = Options.boolean("dangerously-non-anonymous").pipe(
  Options.withDescription(
    "A single onion service, which does not hide where it is. Its folder serves no other kind.",
  ),
)
