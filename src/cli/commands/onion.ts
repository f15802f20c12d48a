import * as Cli from "../Cli.ts"
import { client } from "../onion/client.ts"
import { address, keygen } from "../onion/keys.ts"
import { serve } from "../onion/serve.ts"

/** `effect-tor onion`. */
export const onion: Cli.Subcommand = Cli.defineGroup("onion", "Onion services.", [
  serve,
  keygen,
  address,
  client,
])
