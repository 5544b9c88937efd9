<?xml version="1.0" encoding="UTF-8"?>
<!--
  Min oscillations in E. coli: MinD gathers on the membrane at one pole, and MinE drives it off, to the other.
  The geometry and copy numbers follow Lindén et al., Bioinformatics 32:2394 (2016), and the reactions
  Fange and Elf, PLoS Comput Biol 2:e80 (2006).
  
  The cell is 2.7 um long, along x, and 1 um wide. Its outer 35 nm are the membrane layer.
  To oscillate from the first cycle, start the molecules in one half:
  
    [rd.initial]
    MinD_mem = { count = 1233, region = { x = [-inf, 0] } }
    MinDE = { count = 483, region = { x = [-inf, 0] } }
-->
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" xmlns:MesoRD="http://www.icm.uu.se" level="2" version="4">
  <model id="min">
    <listOfUnitDefinitions>
      <unitDefinition id="nm">
        <listOfUnits><unit kind="metre" scale="-9"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um">
        <listOfUnits><unit kind="metre" scale="-6"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="degree">
        <listOfUnits><unit kind="radian" multiplier="0.017453292519943295"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="ps">
        <listOfUnits><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="um2ps">
        <listOfUnits><unit kind="metre" scale="-6" exponent="2"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
      <unitDefinition id="pMps">
        <listOfUnits><unit kind="mole" exponent="-1"/><unit kind="litre"/><unit kind="second" exponent="-1"/></listOfUnits>
      </unitDefinition>
    </listOfUnitDefinitions>

    <listOfCompartments>
      <compartment id="cytosol">
        <annotation><MesoRD:csg>
          <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
            <MesoRD:union>
              <MesoRD:cylinder radius="0.465" height="1.7" units="um"/>
              <MesoRD:translation y="-0.85" units="um"><MesoRD:sphere radius="0.465" units="um"/></MesoRD:translation>
              <MesoRD:translation y="0.85" units="um"><MesoRD:sphere radius="0.465" units="um"/></MesoRD:translation>
            </MesoRD:union>
          </MesoRD:rotation>
        </MesoRD:csg></annotation>
      </compartment>
      <compartment id="membrane">
        <annotation><MesoRD:csg>
          <MesoRD:difference>
            <MesoRD:rotation x="0" y="0" z="1" angle="90" units="degree">
              <MesoRD:union>
                <MesoRD:cylinder radius="0.5" height="1.7" units="um"/>
                <MesoRD:translation y="-0.85" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
                <MesoRD:translation y="0.85" units="um"><MesoRD:sphere radius="0.5" units="um"/></MesoRD:translation>
              </MesoRD:union>
            </MesoRD:rotation>
            <MesoRD:compartment id="cytosol"/>
          </MesoRD:difference>
        </MesoRD:csg></annotation>
      </compartment>
    </listOfCompartments>

    <listOfSpecies>
      <!-- Free proteins pass in and out of the layer, so each is declared on both sides under one name. -->
      <species id="MinD_ATP_c" name="MinD_ATP" compartment="cytosol" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinD_ATP_m" name="MinD_ATP" compartment="membrane" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinD_ADP_c" name="MinD_ADP" compartment="cytosol" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinD_ADP_m" name="MinD_ADP" compartment="membrane" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinE_c" name="MinE" compartment="cytosol" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinE_m" name="MinE" compartment="membrane" initialAmount="0" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="cytosol" rate="D_free"/>
          <MesoRD:diffusion compartment="membrane" rate="D_free"/>
        </MesoRD:species></annotation>
      </species>
      <!-- Bound proteins stay in the layer. -->
      <species id="MinD_mem" name="MinD_mem" compartment="membrane" initialAmount="1233" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="membrane" rate="D_bound"/>
        </MesoRD:species></annotation>
      </species>
      <species id="MinDE" name="MinDE" compartment="membrane" initialAmount="483" substanceUnits="item">
        <annotation><MesoRD:species>
          <MesoRD:diffusion compartment="membrane" rate="D_bound"/>
        </MesoRD:species></annotation>
      </species>
    </listOfSpecies>

    <listOfParameters>
      <parameter id="D_free" value="2.5" units="um2ps"/>
      <parameter id="D_bound" value="0.01" units="um2ps"/>
      <parameter id="k_attach" value="0.357" units="ps"/> <!-- 0.0125 um/s over the layer's 35 nm -->
      <parameter id="k_hydrolyse" value="0.7" units="ps"/>
      <parameter id="k_exchange" value="0.5" units="ps"/>
      <!-- Each binding has the rate that is measured, and the intrinsic one that gives it at this radius.
           The intrinsic one sets the pace. -->
      <parameter id="reaction_radius" value="5" units="nm"/>
      <parameter id="k_recruit" value="9e6" units="pMps"/>
      <parameter id="k_recruit_intrinsic" value="9.94e6" units="pMps"/>
      <parameter id="k_capture" value="5.58e7" units="pMps"/>
      <parameter id="k_capture_intrinsic" value="1.353e8" units="pMps"/>
    </listOfParameters>

    <listOfReactions>
      <reaction id="attach" reversible="false">
        <listOfReactants><speciesReference species="MinD_ATP_m"/></listOfReactants>
        <listOfProducts><speciesReference species="MinD_mem"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_attach</ci><ci>MinD_ATP_m</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="recruit" reversible="false">
        <annotation><MesoRD:microscopicParameters>
          <MesoRD:associationRateConstant rate="k_recruit_intrinsic"/>
          <MesoRD:reactionRadius size="reaction_radius"/>
        </MesoRD:microscopicParameters></annotation>
        <listOfReactants><speciesReference species="MinD_ATP_m"/><speciesReference species="MinD_mem"/></listOfReactants>
        <listOfProducts><speciesReference species="MinD_mem" stoichiometry="2"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_recruit</ci><ci>MinD_ATP_m</ci><ci>MinD_mem</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="capture" reversible="false">
        <annotation><MesoRD:microscopicParameters>
          <MesoRD:associationRateConstant rate="k_capture_intrinsic"/>
          <MesoRD:reactionRadius size="reaction_radius"/>
        </MesoRD:microscopicParameters></annotation>
        <listOfReactants><speciesReference species="MinE_m"/><speciesReference species="MinD_mem"/></listOfReactants>
        <listOfProducts><speciesReference species="MinDE"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_capture</ci><ci>MinE_m</ci><ci>MinD_mem</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="hydrolyse" reversible="false">
        <listOfReactants><speciesReference species="MinDE"/></listOfReactants>
        <listOfProducts><speciesReference species="MinD_ADP_m"/><speciesReference species="MinE_m"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_hydrolyse</ci><ci>MinDE</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="exchange_c" reversible="false">
        <listOfReactants><speciesReference species="MinD_ADP_c"/></listOfReactants>
        <listOfProducts><speciesReference species="MinD_ATP_c"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_exchange</ci><ci>MinD_ADP_c</ci></apply>
        </math></kineticLaw>
      </reaction>
      <reaction id="exchange_m" reversible="false">
        <listOfReactants><speciesReference species="MinD_ADP_m"/></listOfReactants>
        <listOfProducts><speciesReference species="MinD_ATP_m"/></listOfProducts>
        <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
          <apply><times/><ci>k_exchange</ci><ci>MinD_ADP_m</ci></apply>
        </math></kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
