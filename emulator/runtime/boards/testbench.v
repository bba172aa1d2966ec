// Feeds a module the messages on standard input, and prints its answers with their clock cycles.
// Each line has the cycle before which a message is not offered, whether to wait for all answers
// after it, and the message. Cycles count from the shot's start, and stand still between lines.
// With +rough, it leaves idle cycles at random, and holds answers back, as AXI4-Stream allows.
`timescale 1ns / 1ps
module qecloop_testbench;
  localparam [31:0] STANDARD_INPUT = 32'h8000_0000;
  localparam [7:0] SHOT = 8'hD0, ROUND = 8'hD2, REQUEST = 8'hD3, SPENT = 8'hD4, GAP = 8'hD7;
  localparam [7:0] CORRECTION = 8'hDA;

  reg clock = 0, reset = 1, in_valid = 0, out_ready = 1;
  reg [63:0] in_data = 0, message, held, now = 0, not_before;
  wire in_ready, out_valid;
  wire [63:0] out_data;
  wire in_last = in_data[63:56] == REQUEST;
  // Before the answer to a numbered request may come gaps, a correction, and further words of flips.
  wire is_extra = out_data[63:56] == GAP || out_data[63:56] == CORRECTION ||
      (out_data[63:56] == REQUEST && out_data[37:32] != 0);
  reg is_numbered = 0, is_taken, is_rough, is_held = 0, waits;
  reg [7:0] previous = SHOT;
  reg [31:0] cycles = 0, waited = 0, owed = 0, dice = 1;

  // It sets CAN_REFUSE if the module has s_axis_tready, and CAN_HOLD if it has m_axis_tready.
  `include "qecloop_instance.vh"

  task fail(input [8*80-1:0] reason);
    begin
      $display("@qecloop error %0s", reason);
      $fflush;
      $finish;
      #1;
    end
  endtask

  task sample;
    begin
      if (^out_valid === 1'bx) fail("has an X or Z on m_axis_tvalid; reset it");
      if (in_valid && ^in_ready === 1'bx) fail("has an X or Z on s_axis_tready; reset it");
      if (out_valid && ^out_data === 1'bx) fail("has an X or Z on m_axis_tdata while it is valid");
      if (is_held && !(out_valid && out_data == held))
        fail("must hold m_axis_tvalid and m_axis_tdata until m_axis_tready is high");
      is_held = out_valid && !out_ready;
      held = out_data;
      is_taken = in_valid && in_ready;
      if (is_taken) begin
        if (previous == ROUND) $display("@qecloop round %0d", cycles);
        if (previous == ROUND || previous == SHOT || previous == REQUEST) cycles = 0;
        previous = in_data[63:56];
        if (in_last) owed = owed + 1;
        if (in_last) is_numbered = in_data[31] && in_data[31:0] != 32'hFFFF_FFFF;
      end
      // The module's own times are dropped, as its cycles are counted here.
      if (out_valid && out_ready && out_data[63:56] != ROUND && out_data[63:56] != SPENT) begin
        if (owed == 0) fail("answers when nobody has asked");
        if (is_numbered && is_extra) $display("@qecloop extra %0d", out_data);
        else begin
          $display("@qecloop answer %0d %0d %0d", out_data, cycles, now);
          owed = owed - 1;
        end
      end
    end
  endtask

  task tick;
    begin
      if (is_rough) begin
        dice = dice * 1664525 + 1013904223;
        if (!in_valid) in_data = {message[63:60], 2'b0, dice[31:30], 24'b0, dice};
        // In some shots it is ready only once an answer is offered.
        if (CAN_HOLD) out_ready = dice[29:28] == 0 && (is_held || now[5]);
      end
      #(`QECLOOP_HALF_PERIOD);
      if (!reset) sample;
      clock = 1;
      #(`QECLOOP_HALF_PERIOD);
      clock = 0;
      cycles = cycles + 1;
      now = now + 1;
      waited = waited + 1;
    end
  endtask

  task be_patient;
    if (waited > `QECLOOP_PATIENCE) begin
      $display("@qecloop stuck %0d", in_valid);
      fail("");
    end else tick;
  endtask

  initial begin
`ifdef QECLOOP_DUMP
    if ($test$plusargs("dump")) begin
      $dumpfile(`QECLOOP_DUMP);
      $dumpvars(0, board);
    end
`endif
    is_rough = $test$plusargs("rough");
    message  = 0;
    `QECLOOP_CHECK_WIDTHS
    repeat (8) tick;
    reset = 0;
    tick;  // nothing may be offered until after an edge at which the reset is over
    while ($fscanf(STANDARD_INPUT, "%h %h %h", not_before, waits, message) == 3) begin
      if (message[63:56] == SHOT) now = 0;
      if (is_rough && dice[27]) not_before = now + (dice[26:22] == 0 ? 300 : {61'b0, dice[21:19]});
      while (now < not_before) tick;
      in_data  = message;
      in_valid = 1;
      is_taken = 0;
      waited   = 0;
      while (!is_taken) be_patient;
      in_valid = 0;
      while (owed != 0 && (waits || !CAN_REFUSE)) be_patient;
      if (waits) begin
        $display("@qecloop done");  // after all that the module prints in the answer's cycle
        $fflush;
      end
    end
    $finish;
  end
endmodule
