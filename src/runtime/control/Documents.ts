/** The directory documents that a tor holds, through the document Schemas. */
import * as Answers from "../../spec/control/Answers.ts"
import { MicrodescConsensus } from "../../spec/document/Consensus.ts"
import type { Format } from "../../spec/document/Document.ts"
import * as Fingerprint from "../../spec/document/Fingerprint.ts"
import { Microdescriptor } from "../../spec/document/Microdescriptor.ts"
import { ServerDescriptor } from "../../spec/document/ServerDescriptor.ts"
import { NsEntry } from "../../spec/document/StatusEntry.ts"
import type { Call, ControlConnection } from "./ControlConnection.ts"
import { ask } from "./Info.ts"
import type { Effectful } from "./Methods.ts"

/** What a tor knows of relays. `relay` is a fingerprint or a nickname. Tor has checked the signatures; we do not. */
export interface DocumentCommands {
  statusEntry(relay: string): NsEntry
  statusEntries(): ReadonlyArray<NsEntry>
  microdescriptor(relay: string): Microdescriptor
  microdescriptors(): ReadonlyArray<Microdescriptor>
  /** Without `relay`, tor's own. A client has others' only with `UseMicrodescriptors 0`. */
  serverDescriptor(relay?: string): ServerDescriptor
  serverDescriptors(): ReadonlyArray<ServerDescriptor>
  /** The microdescriptor consensus, which is the one that a client has. */
  consensus(): MicrodescConsensus
}

const keyFor = (kind: string, relay: string): string => {
  const fingerprint = Fingerprint.parse(relay)
  return fingerprint ? `${kind}/id/$${fingerprint}` : `${kind}/name/${relay}`
}

export const make = (connection: ControlConnection): Effectful<DocumentCommands> => {
  const all = <A>(format: Format<A>, key: string): Call<Array<A>> =>
    ask(connection, [key], (text) => Answers.documents(format, text))
  const one = <A>(format: Format<A>, key: string): Call<A> =>
    ask(connection, [key], (text) => Answers.required(Answers.documents(format, text)[0], "the document"))
  return {
    statusEntry: (relay) => one(NsEntry, keyFor("ns", relay)),
    statusEntries: () => all(NsEntry, "ns/all"),
    microdescriptor: (relay) => one(Microdescriptor, keyFor("md", relay)),
    microdescriptors: () => all(Microdescriptor, "md/all"),
    serverDescriptor: (relay) =>
      one(ServerDescriptor, relay === undefined ? "dir/server/authority" : keyFor("desc", relay)),
    serverDescriptors: () => all(ServerDescriptor, "desc/all-recent"),
    consensus: () => one(MicrodescConsensus, "dir/status-vote/current/consensus-microdesc"),
  }
}
