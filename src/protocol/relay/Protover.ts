/**
 * The subprotocol versions (protover) that our relay lists in its descriptor (tor-spec §9). Clients read a
 * relay's features from such a list, and not from the version of its software. `spec/document/Protocols.ts`
 * parses and compares them.
 */
import * as Protocols from "../../spec/document/Protocols.ts"

/** What the relay speaks. */
export const PROTOCOLS: Protocols.Protocols = Protocols.of(
  "Conflux=1 Cons=2 Desc=2 DirCache=2 FlowCtrl=1-2 HSDir=2 HSIntro=4-5 HSRend=2 Link=3-5 LinkAuth=3 Microdesc=2 Padding=2 Relay=2-6",
)
