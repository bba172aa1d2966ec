// A small decoder that does the jobs of one decoder node, for a program of tasks:
//   qecloop circuit machine.stim --window 3,3 --external decoder=verilog:jobs.v
//
// It is sent each job's graph. It first pairs the events that one edge joins, and then walks every
// other event to the boundary by the fewest edges. That is quick, and much weaker than matching.
// Each cycle looks at LANES edges or detectors, and the paths are found while the graph is loaded.
module job_decoder #(
    parameter DETECTORS = 4096,
    parameter EDGES = 32768,
    parameter LANES = 64
) (
    input             aclk,
    input             aresetn,
    input      [63:0] s_axis_tdata,
    input             s_axis_tvalid,
    output            s_axis_tready,
    output reg [63:0] m_axis_tdata,
    output reg        m_axis_tvalid,
    input             m_axis_tready
);
  localparam [7:0] SHOT = 8'hD0, EVENTS = 8'hD1, REQUEST = 8'hD3, GRAPH = 8'hD8, EDGE = 8'hD9;
  localparam [31:0] CORRECTION = 32'hDA00_0000, ANSWER = 32'hD300_0040;
  localparam [1:0] IDLE = 0, PAIR = 1, WALK = 2;

  reg [1:0] state;
  reg [DETECTORS-1:0] events;
  reg has_paths, is_shorter;
  integer low[0:EDGES-1], high[0:EDGES-1];  // they are equal for an edge to the boundary
  integer steps[0:DETECTORS-1], way_out[0:DETECTORS-1];  // to the boundary, and the first edge
  integer edges, detectors, next, lane, n;

  wire [7:0] kind = s_axis_tdata[63:56];
  wire [31:0] index = {8'b0, s_axis_tdata[55:32]};
  reg is_busy;  // the state as others see it, which changes only after a clock's edge
  assign s_axis_tready = !is_busy && !m_axis_tvalid;

  task offer(input integer detector, input integer length, input integer through);
    if (length < steps[detector]) begin
      steps[detector] = length;
      way_out[detector] = through;
      is_shorter = 1;
    end
  endtask

  task find_paths;
    begin
      for (n = 0; n < detectors; n = n + 1) steps[n] = EDGES;
      is_shorter = 1;
      while (is_shorter) begin
        is_shorter = 0;
        for (n = 0; n < edges; n = n + 1) begin
          offer(low[n], low[n] == high[n] ? 1 : steps[high[n]] + 1, n);
          offer(high[n], steps[low[n]] + 1, n);
        end
      end
      has_paths = 1;
    end
  endtask

  task say(input [63:0] message);
    begin
      m_axis_tdata  <= message;
      m_axis_tvalid <= 1;
      lane = LANES;  // one message leaves in a cycle
    end
  endtask

  task correct(input integer number);
    begin
      events[low[number]] = !events[low[number]];
      if (high[number] != low[number]) events[high[number]] = !events[high[number]];
      say({CORRECTION, number[31:0]});
    end
  endtask

  task pair;
    if (next == edges || events == 0) {state, next} = {WALK, 32'd0};
    else begin
      if (low[next] != high[next] && events[low[next]] && events[high[next]]) correct(next);
      next = next + 1;
    end
  endtask

  task walk;
    if (events == 0 || (events[next] && steps[next] == EDGES)) begin
      say({ANSWER, 31'b0, events != 0});  // a 1 says that it found no correction
      state = IDLE;
    end else if (events[next]) begin
      n = way_out[next];
      next = low[n] + high[n] - next;
      correct(n);
    end else next = (next + 1) % detectors;
  endtask

  always @(posedge aclk) begin
    if (!aresetn) begin
      state = IDLE;
      m_axis_tvalid <= 0;
    end else if (m_axis_tvalid) m_axis_tvalid <= !m_axis_tready;
    else if (state != IDLE) for (lane = 0; lane < LANES; lane = lane + 1)
      if (state == PAIR) pair;
      else walk;
    else if (s_axis_tvalid)
      case (kind)
        GRAPH: begin
          {detectors, edges, has_paths} = {s_axis_tdata[31:0], 33'b0};
          if (detectors > DETECTORS) $fatal(1, "a job has %0d detectors; raise DETECTORS", detectors);
        end
        EDGE: begin
          if (edges == EDGES) $fatal(1, "a job has too many edges; raise EDGES");
          {low[edges], high[edges]} = {index, 12'b0, s_axis_tdata[19:0]};
          edges = edges + 1;
        end
        SHOT: begin
          events = 0;
          if (!has_paths) find_paths;
        end
        EVENTS: events[32*index+:32] = s_axis_tdata[31:0];
        REQUEST: {state, next} = {PAIR, 32'd0};
        default: ;
      endcase
    is_busy <= state != IDLE;
  end
endmodule
