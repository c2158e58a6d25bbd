// The forms that stage and apply a layout.

import { call } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { choice, dialog, field, select, toast } from "../lib/forms.js";
import { count, parseSize, shortId, size } from "../lib/format.js";
import { notice, prose } from "../lib/widgets.js";

export function connectNode() {
  const hint = [
    "Its RPC address, or what ",
    h("code", "carport node id"),
    " prints there. It needs this cluster's rpc_secret.",
  ];
  return dialog("Connect a node", field("Address", "address", { placeholder: "node4.example.com:3901", hint }), {
    verb: "Connect",
    async submit({ address }) {
      const { id } = await call("ConnectNode", { address: address.trim() });
      toast(`Connected to ${shortId(id)}`);
    },
  });
}

export function editRole(node, role, zones) {
  const [isGateway, shown] = [role?.capacity === null, role?.capacity ? size(role.capacity) : ""];
  const hint = node.report && `Its data disk has ${size(node.report.data_room.free_bytes)} free.`;
  const onchange = ({ target }) => (target.form.elements.capacity.disabled = target.checked);
  const fields = [
    field("Zone", "zone", {
      value: role?.zone,
      list: "zones",
      hint: "Nodes that may fail together, such as those in one building.",
    }),
    h(
      "datalist",
      { id: "zones" },
      zones.map((value) => h("option", { value })),
    ),
    field("Capacity", "capacity", { value: shown, placeholder: "500 GB", disabled: isGateway, hint }),
    choice("Gateway", "gateway", { checked: isGateway, onchange, hint: "Serves clients, and stores no objects." }),
  ];
  return dialog(["Role of ", h("code", shortId(node.id))], fields, {
    verb: "Stage",
    submit({ zone, capacity, gateway }) {
      // What is shown is rounded, so a capacity that was left alone keeps its exact value.
      const bytes = gateway ? null : capacity === shown ? role.capacity : parseSize(capacity);
      return call("AssignRole", { nodes: [node.id], zone: zone.trim(), capacity: bytes, gateway: Boolean(gateway) });
    },
  });
}

export function configureLayout({ current, staged, preview }) {
  const copies = staged.replication_factor ?? (preview ?? current)?.replication_factor ?? 3;
  const rule = staged.zone_redundancy ?? current?.zone_redundancy ?? "maximum";
  const rules = [...new Set(["maximum", "1", "2", "3", rule])];
  const options = rules.map((rule) => [rule, rule === "maximum" ? "As many as possible" : `At least ${rule}`]);
  const fields = [
    field("Copies of each object", "copies", {
      type: "number",
      min: 1,
      max: 255,
      value: copies,
      hint: "With three, any one node may be down.",
    }),
    select("Zones for each object", "zones", options, { chosen: rule }),
  ];
  const submit = ({ copies, zones }) =>
    call("ConfigureLayout", { replication_factor: Number(copies), zone_redundancy: zones });
  return dialog("Replication", fields, { verb: "Stage", submit });
}

export function applyLayout({ version, replicas_to_move, bytes_to_move, warnings }) {
  const moves = `This moves ${count(replicas_to_move, "partition replica")}, with about ${size(bytes_to_move)} of data.`;
  const content = [
    h("p", replicas_to_move ? `${moves} The cluster keeps serving meanwhile.` : "No data has to move."),
    warnings.map((warning) => notice("warn", prose(warning))),
  ];
  return dialog(`Apply layout version ${version}?`, content, {
    verb: "Apply",
    submit: () => call("ApplyLayout", { version }),
  });
}
